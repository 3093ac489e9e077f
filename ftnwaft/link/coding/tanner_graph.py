"""The checks of one rate-matched 5G code, read from Sionna's parity-check matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ftnwaft.numerics.tensors import resident

_PUNCTURED_COLUMNS = 2  # the first information bits are never sent
CORE_LAYERS = 4  # every later layer adds one column of parity bits, and is idle unless some of those are sent


class Indices(NamedTuple):
    """A graph on a device."""

    layer_starts: Tensor
    edges: Tensor  # [edges, Z]: the bit that each edge brings to each check
    sent: Tensor


@dataclass(frozen=True)
class TannerGraph:
    """Bits lie in columns of Z and checks in layers of Z. An edge joins a layer to a column, shifted cyclically."""

    lifting: int  # Z
    layer_starts: NDArray[np.int64]  # [layers + 1], into the edges
    columns: NDArray[np.int64]  # [edges]
    shifts: NDArray[np.int64]  # [edges]
    sent: NDArray[np.int64]  # the bit that each place of the interleaved codeword carries; low rates repeat some
    fillers: slice  # known zeros, which follow the information bits

    @property
    def bits(self) -> int:
        return (int(self.columns.max()) + 1) * self.lifting

    def layers(self, device: torch.device) -> Sequence[Tensor]:
        """The edges of each."""
        return self.on(device).edges.tensor_split(self.layer_starts[1:-1].tolist())

    def on(self, device: torch.device) -> Indices:
        return Indices(*(resident(table, device) for table in self._indices))

    @cached_property
    def _indices(self) -> Indices:
        places = (self.shifts[:, None] + np.arange(self.lifting)) % self.lifting
        with torch.inference_mode(False):
            tables = self.layer_starts, self.columns[:, None] * self.lifting + places, self.sent
            return Indices(*map(torch.from_numpy, tables))


def tanner_graph(encoder: Any, length: int, bits_per_symbol: int) -> TannerGraph:
    """With the rate matching and interleaver of section 5.4.2, which go round again once all bits have been sent."""
    lifting = int(encoder.z)
    fillers = slice(int(encoder.k), int(encoder.k_ldpc))
    buffer = np.r_[_PUNCTURED_COLUMNS * lifting : fillers.start, fillers.stop : encoder.pcm.shape[1]]
    in_order = np.resize(buffer, length)
    parity_bits = int(in_order.max()) + 1 - fillers.stop
    layers = max(CORE_LAYERS, -(-parity_bits // lifting))
    first_checks = encoder.pcm[: layers * lifting : lifting].tocsr()
    columns, shifts = np.divmod(first_checks.indices.astype(np.int64), lifting)
    sent = in_order.reshape(bits_per_symbol, -1).T.flatten()
    return TannerGraph(lifting, first_checks.indptr.astype(np.int64), columns, shifts, sent, fillers)

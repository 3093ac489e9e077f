"""Where in time and frequency each symbol travels. A symbol meets the channel there, and nowhere else."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import Scalar, as_number

TIMES = 32
"""Instants in a frame at which the channel is looked at."""
FAST_CHIRP = 4
"""A chirp that sweeps the band this often in a frame meets all of the channel, whichever symbol it carries."""


class Region(NamedTuple):
    """A share of every symbol's power. The grid is cut into equal cells, and symbol k lies in cell ``places[k]``."""

    share: Tensor | float
    cells: tuple[int, int]  # along time and along frequency
    places: Tensor

    def cell_means(self, values: Tensor) -> Tensor:
        """``[..., times, frequencies]`` to ``[..., cells]``."""
        by_time = torch.unflatten(values, -1, (self.cells[1], -1)).mean(-1)
        return torch.unflatten(by_time, -2, (self.cells[0], -1)).mean(-2).flatten(-2)


@dataclass(frozen=True)
class Footprint:
    """A grid of instants and frequencies (cycles a sample), with the regions of it that the symbols occupy."""

    times: Tensor
    frequencies: Tensor | None  # None for an even grid over the whole band
    regions: tuple[Region, ...]
    drift: Tensor | None = None  # [times], added to the frequencies
    matrix: Tensor | None = None  # [times, symbols]: the regions in one product, where they all span the band

    @property
    def is_local(self) -> bool:
        """Whether a symbol keeps to a part of the channel, and so interferes with its neighbours alone."""
        return self.frequencies is not None

    @property
    def has_subbands(self) -> bool:
        """Whether symbols differ in the frequencies that they occupy."""
        return any(region.cells[1] > 1 for region in self.regions)

    def symbol_means(self, *grids: Tensor) -> Tensor:
        """Of each ``[..., times, frequencies]``, as ``[grids, ..., symbols]``."""
        if self.matrix is not None:
            return torch.stack([grid.mean(-1) for grid in grids]) @ self.matrix.to(grids[0].dtype)
        values = torch.stack(grids)
        first, *others = (one.share * one.cell_means(values).index_select(-1, one.places) for one in self.regions)
        return sum(others, first)


def spread_evenly(n: int, count: int, device: torch.device) -> Tensor:
    """The middles of ``count`` equal stretches of ``n`` instants."""
    return (2 * torch.arange(count, device=device) + 1) * n // (2 * count)


def chirp_grid(
    n: int, c1: Scalar, least_frequencies: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Times, frequencies and drift of a grid whose columns follow the chirps exp(j2π(c₁t² + ft)); None if fast."""
    half_turns = round(2 * as_number(c1))  # exp(jπt²) is a tone at half the sample rate
    slope = 2 * c1 - half_turns
    if (sweeps := abs(as_number(slope)) * n) >= FAST_CHIRP:
        return None
    count = min(n, max(least_frequencies, math.ceil(2 * TIMES / max(sweeps, 1e-9))))
    times = spread_evenly(n, min(n, max(TIMES, math.ceil(sweeps * count))), device)
    frequencies = torch.arange(count, dtype=torch.float64, device=device) / count
    return times, frequencies, half_turns / 2 + slope * times.double()


def along_chirps(share: Tensor | float, starts: Tensor, frequencies: Tensor) -> Region:
    """For symbols whose chirps start at ``starts``/N cycles a sample."""
    n, count = len(starts), len(frequencies)
    return Region(share, (1, count), (starts * count + n // 2) // n % count)

"""The channel as receivers take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.numerics.banded import Banded
from ftnwaft.numerics.tensors import complex_dtype, mean_power, needs_gradient, remembered


@dataclass(frozen=True)
class ChannelTaps:
    """Time-varying taps: (Hu)[m] = Σ_d gains[d, m]·u[(m − delays[d]) mod N].

    With fractional delays these are the combined taps of pulses and channel, which stand for H·G.

    Args:
        gains: Complex `[B, D, N]` or `[B, antennas, D, N]`. A frame with no path at a delay has zeros there.
        delays: D distinct whole delays in symbols, which the batch shares.
        bare: With fractional delays, the channel without the pulses, which distortion travels through: its taps at
            whole delays, and those half a symbol later.
    """

    gains: Tensor
    delays: tuple[int, ...]
    bare: tuple["ChannelTaps", ...] = ()

    def __post_init__(self) -> None:
        if self.gains.ndim not in (3, 4) or self.gains.shape[-2] != len(self.delays):
            raise InputError(f"Channel gains have shape {list(self.gains.shape)}: use [frames, {len(self.delays)}, N].")
        if len({delay % self.gains.shape[-1] for delay in self.delays}) != len(self.delays):
            raise InputError(
                f"Channel delays {self.delays} repeat within the {self.gains.shape[-1]} samples that the gains span. "
                "Give a gain for each of a frame's N samples, and sum the taps that meet."
            )

    def __getitem__(self, frames: slice | Tensor) -> "ChannelTaps":
        return ChannelTaps(self.gains[frames], self.delays, tuple(taps[frames] for taps in self.bare))

    def grouped(self, antennas: int) -> "ChannelTaps":
        """Each run of so many frames as the antennas of one."""
        bare = tuple(taps.grouped(antennas) for taps in self.bare)
        return ChannelTaps(self.gains.unflatten(0, (-1, antennas)), self.delays, bare)

    def gains_at(self, times: Tensor) -> Tensor:
        """The gains at some of the N instants.

        Args:
            times: Their indices, each 0 to N − 1.
        """
        return self.gains.index_select(-1, times)

    def scaled(self, factor: Tensor) -> "ChannelTaps":
        """Each frame's taps times a number, in that number's precision.

        Args:
            factor: Amplitude gains `[B, 1]`, real or complex.
        """
        gains = self.gains.to(complex_dtype(factor.dtype)) * factor.reshape(-1, *[1] * (self.gains.ndim - 1))
        return ChannelTaps(gains, self.delays, tuple(taps.scaled(factor) for taps in self.bare))

    def forward(self, samples: Tensor) -> Tensor:
        """H·u for ``[B, N]``, at every antenna."""
        return self.banded()(samples.unsqueeze(1) if self.gains.ndim == 4 else samples)

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y, ``[B, N]``."""
        total = self.banded().adjoint()(samples)
        return total.sum(1) if self.gains.ndim == 4 else total

    def mean_power(self) -> Tensor:
        """Σ|h|², averaged over the frame and summed over the antennas: ``[B, 1]``."""
        return mean_power(self.gains).flatten(1).sum(1, keepdim=True)

    def without_bare(self, rows: Tensor) -> "ChannelTaps":
        return ChannelTaps(self.gains[rows], self.delays)

    def banded(self) -> Banded:
        """It is kept while the gains are known to be the same, unless a gradient has to reach them."""
        shifts = [-delay for delay in self.delays]
        if torch.compiler.is_compiling() or needs_gradient(self.gains) or self.gains.is_inference():
            return Banded(self.gains, shifts)
        return remembered(self._matrices, (self.gains._version,), lambda: Banded(self.gains.detach(), shifts))

    @cached_property
    def _matrices(self) -> dict[Any, Banded]:
        return {}

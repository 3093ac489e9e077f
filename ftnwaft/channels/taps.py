"""The channel as receivers take it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.tensors import complex_dtype, power


@dataclass(frozen=True)
class ChannelTaps:
    """Time-varying taps: (Hu)[m] = Σ_d gains[d, m]·u[(m − delays[d]) mod N].

    ``gains`` is complex ``[B, D, N]``, or ``[B, antennas, D, N]``. The D ``delays`` are distinct, in symbols, and
    shared by the batch; a frame with no path at a delay has zeros there.

    With fractional delays these are the combined taps of pulses and channel, which stand for H·G. ``bare`` then
    holds the channel alone, which the amplifier's distortion travels through: its taps at whole delays, and
    those half a symbol later.
    """

    gains: Tensor
    delays: tuple[int, ...]
    bare: tuple["ChannelTaps", ...] = ()

    def __post_init__(self) -> None:
        if self.gains.ndim not in (3, 4) or self.gains.shape[-2] != len(self.delays):
            raise InputError(f"Channel gains have shape {list(self.gains.shape)}: use [frames, {len(self.delays)}, N].")
        if len({delay % self.gains.shape[-1] for delay in self.delays}) != len(self.delays):
            raise InputError(f"Channel delays {self.delays} repeat within a frame: sum the taps that meet.")

    def __getitem__(self, frames: slice | Tensor) -> "ChannelTaps":
        return ChannelTaps(self.gains[frames], self.delays, tuple(taps[frames] for taps in self.bare))

    def grouped(self, antennas: int) -> "ChannelTaps":
        """Each run of so many frames as the antennas of one."""
        bare = tuple(taps.grouped(antennas) for taps in self.bare)
        return ChannelTaps(self.gains.unflatten(0, (-1, antennas)), self.delays, bare)

    def gains_at(self, times: Tensor) -> Tensor:
        return self.gains.index_select(-1, times)

    def scaled(self, factor: Tensor) -> "ChannelTaps":
        """Each frame times its ``factor`` ``[B, 1]``, in that factor's precision."""
        gains = self.gains.to(complex_dtype(factor.dtype)) * factor.reshape(-1, *[1] * (self.gains.ndim - 1))
        return ChannelTaps(gains, self.delays, tuple(taps.scaled(factor) for taps in self.bare))

    def forward(self, samples: Tensor) -> Tensor:
        """H·u for ``[B, N]``, at every antenna."""
        samples = samples.unsqueeze(1) if self.gains.ndim == 4 else samples
        total = torch.zeros_like(samples)
        for gain, delay in zip(self.gains.unbind(-2), self.delays, strict=True):
            total = total.addcmul(gain, samples.roll(delay, -1))
        return total

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y for ``[B, N]``."""
        conjugate = samples.conj().resolve_conj()  # once, not once a tap
        total = torch.zeros_like(samples)
        for gain, delay in zip(self.gains.unbind(-2), self.delays, strict=True):
            total = total + (gain * conjugate).roll(-delay, -1)
        return (total.sum(1) if self.gains.ndim == 4 else total).conj().resolve_conj()

    def mean_power(self) -> Tensor:
        """Σ|h|², averaged over the frame and summed over the antennas: ``[B, 1]``."""
        return power(self.gains).flatten(1, -2).sum(1).mean(-1, keepdim=True)

"""A channel that is drawn from given sets of paths, ray-traced or measured."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.limits import MAX_DELAY, checked
from ftnwaft.link.channels.models import ChannelModel
from ftnwaft.link.channels.paths import Paths
from ftnwaft.tensors import power


class SampledChannel(ChannelModel):
    """``gains`` ``[sets, antennas, paths]``, with ``delays_s`` and ``dopplers_hz`` ``[sets, paths]``."""

    fractional, mixes_antennas = True, False

    def __init__(
        self, gains: Tensor, delays_s: Tensor, dopplers_hz: Tensor, symbol_rate_mhz: float, scale: str
    ) -> None:
        super().__init__()
        present = gains.abs().amax(1) > 0  # ray tracers pad their sets with paths of no gain
        first = delays_s.where(present, math.inf).amin(-1, keepdim=True)
        self.delays_s, self.dopplers_hz = (delays_s - first).where(present, 0), dopplers_hz.where(present, 0)
        self.symbol_rate_mhz = checked("channel.symbol_rate_mhz", symbol_rate_mhz)
        powers = power(gains).sum(-1, keepdim=True).mean(1, keepdim=True)
        self.level_db = 10 * math.log10(float(powers.mean()))
        divisor = {"mean": powers.mean(), "each": powers.where(powers > 0, 1), "none": torch.ones(())}
        self.gains, self.symbol_seconds = gains * divisor[checked("channel.normalise", scale)].rsqrt(), 0.0
        self.frame_seconds = 0.0
        self._mean_power = float(powers.mean()) if scale == "none" else 1.0

    def for_link(self, n: int, xi: float) -> Self:
        sized, longest = copy.copy(self), float(self.delays_s.max())
        sized.symbol_seconds = 1e-6 * xi / self.symbol_rate_mhz
        sized.max_delay, sized.frame_seconds = math.ceil(longest / sized.symbol_seconds), n * sized.symbol_seconds
        sized.max_doppler = float(self.dopplers_hz.abs().max()) * sized.frame_seconds
        if sized.max_delay > min(n - 1, MAX_DELAY):
            raise InputError(
                f"The paths spread over {longest:.3g} s, or {sized.max_delay:,} symbols. That must be below link.n={n} "
                f"and at most {MAX_DELAY}: give the delays in seconds, or lower channel.symbol_rate_mhz."
            )
        return sized

    def describe(self) -> str:
        return (
            f"{len(self.gains):,} set(s) of {self.gains.shape[-1]:,} path(s) with a mean gain of {self.level_db:.1f} "
            f"dB in the file, delays up to {self.max_delay} symbols, "
            f"Doppler up to {self.max_doppler:.3g} cycles a frame"
        )

    def forward(self, frames: int, generator: torch.Generator) -> Paths:
        return self.at_antennas(frames, 1, generator)

    def at_antennas(self, frames: int, antennas: int, generator: torch.Generator) -> Paths:
        if not self.symbol_seconds:
            raise InputError("This channel is in physical units: draw from Link(channel=…).channel.")
        chosen = torch.randint(len(self.gains), (frames,), generator=generator, device=generator.device).cpu()
        gains, delays = self.gains[chosen, :antennas].squeeze(1), self.delays_s[chosen] / self.symbol_seconds
        # Paths turn by exp(−j2πνt/N), so a rise in frequency is a negative ν.
        return Paths(gains, delays, -self.dopplers_hz[chosen] * self.frame_seconds, (0, self.max_delay), True)

    @property
    def max_antennas(self) -> int:
        return self.gains.shape[1]

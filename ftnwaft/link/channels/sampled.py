"""A channel that is drawn from given sets of paths, ray-traced or measured."""

import math

import torch
from torch import Tensor

from ftnwaft.link.channels.paths import Paths
from ftnwaft.link.channels.physical import PhysicalChannel
from ftnwaft.numerics.tensors import power
from ftnwaft.schema.limits import checked


class SampledChannel(PhysicalChannel):
    """``gains`` ``[sets, antennas, paths]``, with ``delays_s`` and ``dopplers_hz`` ``[sets, paths]``."""

    mixes_antennas = False
    _cure_for_long_delays = "give the delays in seconds"

    def __init__(
        self, gains: Tensor, delays_s: Tensor, dopplers_hz: Tensor, symbol_rate_mhz: float, scale: str
    ) -> None:
        super().__init__(symbol_rate_mhz)
        present = gains.abs().amax(1) > 0  # ray tracers pad their sets with paths of no gain
        first = delays_s.where(present, math.inf).amin(-1, keepdim=True)
        self.delays_s = (delays_s - first).where(present, 0)
        self.dopplers_hz = dopplers_hz.where(present, 0)
        powers = power(gains).sum(-1, keepdim=True).mean(1, keepdim=True)
        self.level_db = 10 * math.log10(float(powers.mean()))
        divisor = {"mean": powers.mean(), "each": powers.where(powers > 0, 1), "none": torch.ones(())}
        self.gains = gains * divisor[checked("channel.normalise", scale)].rsqrt()
        self.mean_path_power = float(powers.mean()) if scale == "none" else 1.0

    def _size_delays(self, xi: float) -> float:
        return float(self.delays_s.max()) / self.symbol_seconds

    def _largest_doppler(self) -> float:
        return float(self.dopplers_hz.abs().max())

    def describe(self) -> str:
        return (
            f"{len(self.gains):,} set(s) of {self.gains.shape[-1]:,} path(s) with a mean gain of {self.level_db:.1f} "
            f"dB in the file, delays up to {self.max_delay} symbols, "
            f"Doppler up to {self.max_doppler:.3g} cycles a frame"
        )

    def forward(self, frames: int, generator: torch.Generator) -> Paths:
        return self.at_antennas(frames, 1, generator)

    def at_antennas(self, frames: int, antennas: int, generator: torch.Generator) -> Paths:
        self.require_sized()
        chosen = torch.randint(len(self.gains), (frames,), generator=generator, device=generator.device).cpu()
        gains = self.gains[chosen, :antennas].squeeze(1)
        delays = self.delays_s[chosen] / self.symbol_seconds
        # Paths turn by exp(−j2πνt/N), so a rise in frequency is a negative ν.
        return Paths(gains, delays, -self.dopplers_hz[chosen] * self.frame_seconds, (0, self.max_delay), True)

    @property
    def max_antennas(self) -> int:
        return self.gains.shape[1]

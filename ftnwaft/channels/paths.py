"""One draw of a doubly selective channel, and its action on a waveform."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.tensors import complex_dtype, phasor


@dataclass(frozen=True)
class Paths:
    """The channel Σ hᵢ·exp(−j2πνᵢt/N)·a(t − lᵢ), with t = 0 at the first symbol after the prefix.

    ``gains`` hᵢ, ``delays`` lᵢ (whole symbols) and ``dopplers`` νᵢ (cycles per N symbols) are ``[B, L]``.
    ``delay_grid`` lists the delays that may occur; left empty, it is read from ``delays``.
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    delay_grid: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        shapes = [list(part.shape) for part in (self.gains, self.delays, self.dopplers)]
        if self.gains.ndim != 2 or shapes.count(shapes[0]) != 3:
            raise InputError(f"Gains, delays and dopplers have shapes {shapes}: use [frames, paths] for all.")
        if not self.delay_grid:
            found = self.delays.unique().tolist()
            if any(delay < 0 or delay != round(delay) for delay in found):
                raise InputError("Path delays must be whole numbers of symbols, 0 or more.")
            object.__setattr__(self, "delay_grid", tuple(round(delay) for delay in found))

    def __getitem__(self, frames: slice | Tensor) -> "Paths":
        return Paths(self.gains[frames], self.delays[frames], self.dopplers[frames], self.delay_grid)

    def to(self, like: Tensor) -> "Paths":
        """The same paths with the device and precision of ``like``."""
        gains = self.gains.to(like.device, complex_dtype(like.dtype))
        return replace(self, gains=gains, delays=self.delays.to(like.device), dopplers=self.dopplers.to(like.device))

    def taps(self, n: int) -> ChannelTaps:
        """The symbol-rate taps of a frame of ``n`` symbols. Paths that share a delay are summed."""
        if max(self.delay_grid) >= n:
            raise InputError(f"A path delay of {max(self.delay_grid)} does not fit a frame of link.n={n}.")
        belongs = torch.stack([self.delays == delay for delay in self.delay_grid], 1)
        return ChannelTaps(belongs.to(self.gains.dtype) @ self._fading(0, n, n), self.delay_grid)

    def propagate(self, waveform: Tensor, n: int, oversampling: int, origin: int) -> Tensor:
        """Pass ``[B, samples]`` through the channel. ``origin`` is the symbol position of t = 0."""
        frames, samples = waveform.shape
        longest = max(self.delay_grid)
        padded = torch.nn.functional.pad(waveform, (longest * oversampling, 0))
        by_delay = padded.unfold(-1, samples, oversampling)
        frame = torch.arange(frames, device=waveform.device)[:, None]
        delayed = by_delay[frame, longest - self.delays.long()]
        return (delayed * self._fading(-origin * oversampling, samples, n * oversampling)).sum(1)

    def _fading(self, first: int, count: int, period: int) -> Tensor:
        """hᵢ·exp(−j2πνᵢk/period) for k = first, first + 1, …: ``[B, L, count]``."""
        # A coarse table times a fine one takes 2√count sines instead of count.
        side = math.isqrt(count - 1) + 1
        step = torch.arange(side, dtype=torch.float64, device=self.gains.device)
        rate = self.dopplers.double().unsqueeze(-1) / -period
        coarse = self.gains.unsqueeze(-1) * phasor(rate * (first + side * step)).to(self.gains.dtype)
        fine = phasor(rate * step).to(self.gains.dtype)
        return (coarse.unsqueeze(-1) * fine.unsqueeze(-2)).flatten(-2)[..., :count]

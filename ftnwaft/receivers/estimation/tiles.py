"""A frame cut into tiles of time and frequency, each small enough that the channel is nearly flat on it.

Symbols that are still unknown reach the receiver through the channel, so they disturb little where it fades. A fit
that weights each tile by its own disturbance sees the known signal far more clearly.
"""

import math

import torch
from torch import Tensor, nn

from ftnwaft.link.stages.layout import Layout
from ftnwaft.numerics.tensors import power

_SHORTEST = 16


class Tiles:
    """A short-time Fourier transform with half-overlapping windows. It keeps the energy."""

    def __init__(self, n: int, delay_spread: float, doppler: float, like: Tensor, layout: Layout | None = None) -> None:
        # A longer window blurs the channel's change in time, and a shorter one its change in frequency.
        best = min(n / 2, math.sqrt((delay_spread + 1) * n / max(doppler, 1e-3)))
        self.n = n
        self.size = max(_SHORTEST, 2 ** round(math.log2(best)))
        self.hop = self.size // 2
        real = like.real.dtype
        device = like.device
        self.length = n if layout is None else layout.length
        self.count = -(-self.length // self.hop) + 1
        self.window = torch.hann_window(self.size, dtype=real, device=device).sqrt()
        self.times = (torch.arange(self.count, device=device) * self.hop).clamp_max(n - 1)
        recorded = torch.ones(n, dtype=real, device=device)
        if layout is not None:  # a tile whose middle falls into a guard takes the next sample's time
            middles = torch.arange(self.count, device=device) * self.hop
            self.times = layout.recorded[torch.searchsorted(layout.recorded, middles).clamp_max(n - 1)]
            recorded = layout.embed(recorded)
        filled = self._windowed(recorded).square().mean(-1, keepdim=True)
        self.samples = filled.clamp_min(1e-6)
        """How many of the frame's samples a tile stands for, ``[times, 1]``: a half, and fewer at the ends."""

    def split(self, signal: Tensor) -> Tensor:
        """``[B, N]`` to ``[B, times, frequencies]``."""
        tiles: Tensor = torch.fft.fft(self._windowed(signal), norm="ortho")
        return tiles

    def join(self, tiles: Tensor) -> Tensor:
        """The adjoint and inverse of :meth:`split`."""
        pieces: Tensor = torch.fft.ifft(tiles, norm="ortho") * self.window
        return (pieces[:, :-1, self.hop :] + pieces[:, 1:, : self.hop]).flatten(1)[:, : self.length]

    def total(self, values: Tensor) -> Tensor:
        """The sum ``[B, 1]`` over the frame's N samples of what is given for each tile."""
        return (values * self.samples).sum((1, 2)).unsqueeze(-1)

    def spectrum(self, signal: Tensor, lags: int) -> Tensor:
        """The signal's power in each tile, smoothed over frequency by a triangle on so many ``lags``."""
        lag = torch.fft.fftfreq(self.size, 1 / self.size, dtype=self.window.dtype, device=self.window.device)
        correlation = torch.fft.ifft(power(self.split(signal))) * (1 - lag.abs() / lags).relu()
        smooth: Tensor = torch.fft.fft(correlation).real
        return smooth.relu() / self.samples

    def _windowed(self, signal: Tensor) -> Tensor:
        padded = nn.functional.pad(signal, (self.hop, self.count * self.hop - self.length))
        return padded.unfold(-1, self.size, self.hop) * self.window

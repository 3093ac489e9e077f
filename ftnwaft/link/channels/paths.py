"""One draw of a doubly selective channel, and its action on a waveform."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.fractional import combined_taps, delay_response
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.numerics.tensors import complex_dtype, moved, phasor, whole_numbers

_DELAYS_AT_ONCE = 32  # each takes a copy of the waveform


@dataclass(frozen=True)
class Paths:
    """The channel Σ hᵢ·exp(−j2πνᵢt/N)·a(t − lᵢ), with t = 0 at the first symbol after the prefix.

    Args:
        gains: hᵢ, complex `[B, L]` or `[B, antennas, L]`.
        delays: lᵢ in symbols, 0 or more, `[B, L]`.
        dopplers: νᵢ in cycles for every N symbols, `[B, L]`. A rise in frequency is negative.
        delay_grid: The whole delays that may occur, or that fractional ones lie between. Left empty, it is read from
            `delays`.
        fractional: Whether delays lie between symbols. It too is read from `delays` if the grid is empty.
        rays: How many paths in a row share a delay, 1 or more. Stating it saves work.
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    delay_grid: tuple[int, ...] = ()
    fractional: bool = False
    rays: int = 1

    def __post_init__(self) -> None:
        shapes = [list(part.shape) for part in (self.gains, self.delays, self.dopplers)]
        if self.gains.ndim not in (2, 3) or shapes[1:] != [[shapes[0][0], shapes[0][-1]]] * 2:
            raise InputError(f"Gains, delays and dopplers have shapes {shapes}: use [frames, paths] for all.")
        if not self.delay_grid:
            found = self.delays.unique().tolist()
            if not all(0 <= delay < math.inf for delay in found):
                raise InputError("Path delays must be numbers of symbols, 0 or more.")
            grid = sorted({rounded(delay) for delay in found for rounded in (math.floor, math.ceil)})
            object.__setattr__(self, "delay_grid", tuple(grid))
            object.__setattr__(self, "fractional", any(delay != round(delay) for delay in found))

    def __getitem__(self, frames: slice | Tensor) -> "Paths":
        return replace(self, gains=self.gains[frames], delays=self.delays[frames], dopplers=self.dopplers[frames])

    @property
    def antennas(self) -> int:
        return self.gains.shape[1] if self.gains.ndim == 3 else 1

    def correlated(self, neighbours: float) -> "Paths":
        """Independent gains, mixed so that antennas i and j have the correlation ρ^|i − j|.

        Args:
            neighbours: ρ, 0 to 1.
        """
        if not neighbours:
            return self
        mixed = [self.gains[:, 0]]
        for fresh in self.gains.unbind(1)[1:]:
            mixed.append(neighbours * mixed[-1] + math.sqrt(1 - neighbours**2) * fresh)
        return replace(self, gains=torch.stack(mixed, 1))

    def to(self, like: Tensor) -> "Paths":
        """The same paths with the device and precision of ``like``."""
        gains = moved(self.gains, like.device, complex_dtype(like.dtype))
        shared = self.delays.stride(0) == 0
        delays = moved(self.delays[: 1 if shared else None], like.device).expand_as(self.delays)
        return replace(self, gains=gains, delays=delays, dopplers=moved(self.dopplers, like.device))

    def taps(self, n: int, pulses: Pulses | None = None, instants: Tensor | None = None) -> ChannelTaps:
        """The symbol-rate taps of a frame of ``n`` symbols. ``Link.taps`` fills in the arguments.

        Args:
            pulses: The link's `Pulses`, which fractional delays need.
            instants: Those of the N samples, if guards lie between them.
        """
        if self.gains.ndim == 3:
            return self._by_antenna().taps(n, pulses, instants).grouped(self.antennas)
        if max(self.delay_grid) >= n:
            raise InputError(f"A path delay of {max(self.delay_grid)} does not fit a frame of link.n={n}.")
        fading = self._fading(0, n, n) if instants is None else self._fading_at(instants, n)
        delays = self._distinct_delays()
        if not self.fractional:
            belongs = delays.unsqueeze(1) == whole_numbers(self.delay_grid, delays.device)[:, None]
            return ChannelTaps(belongs.to(self.gains.dtype) @ fading, self.delay_grid)
        if pulses is None:
            raise InputError("Fractional delays mix with the pulses: call taps(link.n, link.pulses).")
        return combined_taps(fading, delays, min(self.delay_grid), max(self.delay_grid), pulses)

    def propagate(self, waveform: Tensor, n: int, oversampling: int, origin: int) -> Tensor:
        """Pass a waveform ``[B, samples]`` through the channel.

        Args:
            oversampling: Its samples a symbol, 1 or more.
            origin: How many symbols into it t = 0 lies.
        """
        if self.gains.ndim == 3:
            faded = self._by_antenna().propagate(waveform.repeat_interleave(self.antennas, 0), n, oversampling, origin)
            return torch.unflatten(faded, 0, (-1, self.antennas))
        if self.gains.shape[1] > (most := _DELAYS_AT_ONCE * self.rays):
            parts = zip(*(part.split(most, 1) for part in (self.gains, self.delays, self.dopplers)), strict=True)
            first, *others = (replace(self, gains=h, delays=d, dopplers=f) for h, d, f in parts)
            arguments = waveform, n, oversampling, origin
            return sum((other.propagate(*arguments) for other in others), first.propagate(*arguments))
        frames, samples = waveform.shape
        fading = self._fading(-origin * oversampling, samples, n * oversampling)
        if self.fractional:
            response = delay_response(self._distinct_delays() * oversampling, samples).to(waveform.dtype)
            delayed: Tensor = torch.fft.ifft(torch.fft.fft(waveform).unsqueeze(1) * response)
        else:
            longest = max(self.delay_grid)
            by_delay = torch.nn.functional.pad(waveform, (longest * oversampling, 0)).unfold(-1, samples, oversampling)
            frame = torch.arange(frames, device=waveform.device)[:, None]
            delayed = by_delay[frame, longest - self._distinct_delays().long()]
        return (delayed * fading).sum(1)

    def _by_antenna(self) -> "Paths":
        """Each antenna as a frame of its own."""
        delays, dopplers = (part.repeat_interleave(self.antennas, 0) for part in (self.delays, self.dopplers))
        delays = self.delays[:1].expand_as(delays) if self.delays.stride(0) == 0 else delays
        return replace(self, gains=self.gains.flatten(0, 1), delays=delays, dopplers=dopplers)

    def _distinct_delays(self) -> Tensor:
        """``[B, L/rays]``, or one row where the frames share them."""
        return self.delays[: 1 if self.delays.stride(0) == 0 else None, :: self.rays]

    def _fading_at(self, instants: Tensor, n: int) -> Tensor:
        """``instants`` are best kept on the CPU, where reading the last one is no wait."""
        return self._fading(0, int(instants[-1]) + 1, n)[..., moved(instants, self.gains.device)]

    def _fading(self, first: int, count: int, period: int) -> Tensor:
        """Σ hᵢ·exp(−j2πνᵢk/period) over each run of rays, for k = first, first + 1, …: ``[B, L/rays, count]``."""
        # A coarse table times a fine one takes 2√count sines instead of count.
        side = math.isqrt(count - 1) + 1
        step = torch.arange(side, dtype=torch.float64, device=self.gains.device)
        rate = self.dopplers.double().unsqueeze(-1) / -period
        coarse = self.gains.unsqueeze(-1) * phasor(rate * (first + side * step)).to(self.gains.dtype)
        fine = phasor(rate * step).to(self.gains.dtype)
        if self.rays == 1:
            return (coarse.unsqueeze(-1) * fine.unsqueeze(-2)).flatten(-2)[..., :count]
        coarse, fine = (part.unflatten(1, (-1, self.rays)) for part in (coarse, fine))
        summed: Tensor = coarse.mT @ fine
        return summed.flatten(-2)[..., :count]

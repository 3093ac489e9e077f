"""FTN pulse shaping and the receive filter. Time is counted in FTN symbol intervals ξTs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ftnwaft.numerics.tensors import Scalar, T, as_double, complex_dtype, remembered
from ftnwaft.schema.limits import checked


def root_raised_cosine(t: Tensor, rolloff: float) -> Tensor:
    """The RRC pulse of unit energy, as a sum of sincs: this form has no singular points.

    >>> root_raised_cosine(torch.tensor(5 / 3), 0.15)
    tensor(-0.1311)
    """
    late = torch.cos(math.pi * (t + 0.25)) * torch.sinc(rolloff * t + 0.25)
    early = torch.cos(math.pi * (t - 0.25)) * torch.sinc(rolloff * t - 0.25)
    return (1 - rolloff) * torch.sinc((1 - rolloff) * t) + rolloff * (late + early)


def fold_taps(taps: Tensor, length: int) -> Tensor:
    """Centred taps as one period of a cyclic filter. Taps that land on one place add up."""
    half = taps.shape[-1] // 2
    place = torch.arange(-half, half + 1, device=taps.device) % length
    return taps.new_zeros(length).index_add(0, place, taps)


def symmetric_response(taps: Tensor, length: int) -> Tensor:
    """The DFT ``[length]`` of centred, symmetric taps, which is real."""
    response: Tensor = torch.fft.fft(fold_taps(taps, length)).real
    return response


@dataclass(frozen=True)
class CyclicFilter:
    """A filter between the symbol rate and Q times that rate, on periodic signals."""

    response: Tensor  # [..., Q, length]: the spectrum, cut into the Q bands that alias onto each other

    def interpolate(self, samples: Tensor) -> Tensor:
        """``[..., length]`` to ``[..., Q·length]``."""
        images = torch.fft.fft(samples).unsqueeze(-2) * self.response
        waveform: Tensor = torch.fft.ifft(images.flatten(-2))
        return waveform

    def decimate(self, waveform: Tensor) -> Tensor:
        """Filter, then keep every Q-th sample. For symmetric taps it is the adjoint of :meth:`interpolate`."""
        bands = torch.fft.fft(waveform, norm="forward").unflatten(-1, self.response.shape[-2:]) * self.response
        samples: Tensor = torch.fft.ifft(bands.sum(-2), norm="forward")
        return samples


class Pulses(nn.Module):
    """The transmit pulse RRC(ξk/Q) and the receive filter RRC(k/Q), |k| ≤ KQ/2, each with Σh² = Q.

    Args:
        xi: The compression ξ: the symbol interval over the Nyquist one. Above 0, and 1 at Nyquist.
        rolloff: The root-raised-cosine pulse's excess bandwidth, 0 to 1.
        oversampling: Samples a symbol at the amplifier and in the channel, 2 to 32.
        span: The length of each filter in symbols, 1 to 64.

    Examples:
        >>> Pulses(xi=0.9).isi(torch.device("cpu"))[8:11].float()
        tensor([ 0.9889,  0.0603, -0.0463])
    """

    def __init__(self, xi: Scalar = 0.9, rolloff: float = 0.3, oversampling: int = 4, span: int = 8) -> None:
        super().__init__()
        self.xi = checked("link.xi", xi)
        self.rolloff = checked("link.rolloff", rolloff)
        self.oversampling = int(checked("link.oversampling", oversampling))
        self.span = int(checked("link.span", span))
        self._tables: dict[Any, Any] = {}

    def transmit_taps(self, device: torch.device) -> Tensor:
        return self._taps(self.xi, device)

    def receive_taps(self, device: torch.device) -> Tensor:
        """The receive filter, with the division of its output by Q folded in."""
        return self._taps(1.0, device) / self.oversampling

    def late_receive_taps(self, device: torch.device) -> Tensor:
        """The receive filter delayed by half a symbol, on a centred grid that is a symbol longer at each end."""
        q = self.oversampling
        half = self.span * self.oversampling // 2
        place = torch.arange(-half - q, half + q + 1, dtype=torch.float64, device=device) - q / 2
        taps = root_raised_cosine(place / q, self.rolloff) * (place.abs() <= half)
        return taps * (q * taps.square().sum()).rsqrt()

    def isi(self, device: torch.device) -> Tensor:
        """g[−K…K], the two filters in series, sampled at the symbol rate."""
        return self._remembered(lambda: self._isi(device), device).clone()

    def _isi(self, device: torch.device) -> Tensor:
        reach = self.span * self.oversampling
        padded = nn.functional.pad(self.transmit_taps(device), (reach, reach))
        receive = self.receive_taps(device)
        return padded.unfold(0, len(receive), self.oversampling) @ receive

    def transmit_filter(self, length: int, like: Tensor) -> CyclicFilter:
        return self._filter(self.transmit_taps, length, like)

    def receive_filter(self, length: int, like: Tensor) -> CyclicFilter:
        return self._filter(self.receive_taps, length, like)

    def late_receive_filter(self, length: int, like: Tensor) -> CyclicFilter:
        return self._filter(self.late_receive_taps, length, like)

    def forward(self, samples: Tensor) -> Tensor:
        """Shape a periodic signal: ``[..., length]`` to ``[..., Q·length]``."""
        return self.transmit_filter(samples.shape[-1], samples).interpolate(samples)

    def receive(self, waveform: Tensor) -> Tensor:
        """Filter and sample a periodic signal: ``[..., Q·length]`` to ``[..., length]``."""
        return self.receive_filter(waveform.shape[-1] // self.oversampling, waveform).decimate(waveform)

    def _taps(self, compression: Scalar, device: torch.device) -> Tensor:
        half = self.span * self.oversampling // 2
        t = torch.arange(-half, half + 1, dtype=torch.float64, device=device) / self.oversampling
        taps = root_raised_cosine(as_double(compression, device) * t, self.rolloff)
        return taps * (self.oversampling / taps.square().sum()).sqrt()

    def _filter(self, taps: Callable[[torch.device], Tensor], length: int, like: Tensor) -> CyclicFilter:
        def make() -> CyclicFilter:
            response = torch.fft.fft(fold_taps(taps(like.device), length * self.oversampling))
            return CyclicFilter(response.to(complex_dtype(like.dtype)).reshape(self.oversampling, length))

        return self._remembered(make, taps.__name__, length, like.dtype, like.device)

    def _remembered(self, make: Callable[[], T], *key: object) -> T:
        return remembered(self._tables, (self.xi, self.rolloff, self.oversampling, self.span, *key), make)

"""The generalised memory polynomial [GMP]."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.base import Amplifier
from ftnwaft.numerics.tensors import constant, power
from ftnwaft.schema.limits import ListOf, Number, Whole, checked, require

Term = tuple[int, int, int]
"""(m, l, k) stands for x[n − m]·|x[n − m − l]|ᵏ."""


class MemoryPolynomial(Amplifier):
    """y[n] = Σ c·x[n − m]·|x[n − m − l]|ᵏ over ``terms`` (m, l, k), with ``coefficients`` c as (real, imag).

    Back-off refers to an input of 1, the peak of the capture that it was fitted to. Larger inputs are
    limited to 1 first, since a polynomial says nothing out there.

    Args:
        terms: 1 to 4096 triples (m, l, k): the lags m and l in samples, −256 to 256, and the power k, 0 to 32.
        coefficients: For each term its (real, imag), each within ±1e12.
        sample_rate: That of the capture in Hz, above 0, or None if unknown.
        bandwidth: That of the captured signal in Hz, above 0, or None if unknown.
        occupied_share: The share of the sample rate that the captured signal filled, above 0 and at most 1. It
            stands in for those two.

    >>> MemoryPolynomial([(0, 0, 0), (0, 0, 2)], [(1, 0), (-0.2, 0)])(torch.tensor([0.5 + 0j, 7 + 0j])).abs()
    tensor([0.4750, 0.8000])
    """

    coefficients: Tensor

    def __init__(
        self,
        terms: Sequence[Sequence[int]],
        coefficients: Sequence[Sequence[float]],
        sample_rate: float | None = None,
        bandwidth: float | None = None,
        occupied_share: float | None = None,
    ) -> None:
        if not ListOf(ListOf(Whole(-256, 256), 3, 3), longest=4096).allows(terms) or min(t[2] for t in terms) < 0:
            raise InputError("amplifier.terms must list 1 to 4096 terms [lag, envelope lag, power of 0 or more].")
        if not ListOf(ListOf(Number(-1e12, 1e12), 2, 2), len(terms), len(terms)).allows(coefficients):
            raise InputError("amplifier.coefficients must hold a finite [real, imag] for each term.")
        require("amplifier.terms' highest power", max(term[2] for term in terms), Whole(0, 32))
        self.terms: list[Term] = [(lag, shift, order) for lag, shift, order in terms]
        super().__init__(memory=max(max(abs(lag), abs(lag + shift)) for lag, shift, _ in self.terms))
        self.sample_rate = checked("amplifier.sample_rate", sample_rate)
        self.bandwidth = checked("amplifier.bandwidth", bandwidth)
        self.occupied_share = checked("amplifier.occupied_share", occupied_share)
        self.register_buffer("coefficients", torch.tensor(coefficients, dtype=torch.float64))

    def measured_range(self) -> float:
        return 1.0

    @property
    def captured_share(self) -> float | None:
        """The width of the captured signal over the sample rate, if that is known."""
        return self.bandwidth / self.sample_rate if self.bandwidth and self.sample_rate else self.occupied_share

    def forward(self, waveform: Tensor) -> Tensor:
        """Terms that differ only in m are one filter on one basis signal, applied by FFT."""
        length = waveform.shape[-1]
        bases = list(dict.fromkeys(term[1:] for term in self.terms))
        places = tuple(bases.index(term[1:]) * length + term[0] % length for term in self.terms)
        values = torch.view_as_complex(self.coefficients.to(waveform.device, waveform.real.dtype))
        taps = values.new_zeros(len(bases) * length).index_add(0, constant(places, values.device, torch.int64), values)
        responses = torch.fft.fft(taps.reshape(len(bases), length))
        spectrum = torch.zeros_like(waveform)
        for signal, response in zip(basis_signals(waveform, bases), responses, strict=True):
            spectrum = spectrum.addcmul(torch.fft.fft(signal), response)
        output: Tensor = torch.fft.ifft(spectrum)
        return output


def basis_signals(waveform: Tensor, bases: Sequence[tuple[int, ...]]) -> Iterator[Tensor]:
    """x[n]·|x[n − l]|ᵏ for each (l, k), after limiting |x| to 1."""
    amplitude = (power(waveform) + 1e-20).sqrt()
    limited = waveform * amplitude.clamp_min(1).reciprocal()
    envelope = amplitude.clamp_max(1)
    for shift, order in bases:
        yield limited * (envelope**order).roll(shift, -1) if order else limited

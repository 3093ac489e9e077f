"""The weighted affine Fourier transform."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.limits import checked
from ftnwaft.tensors import Scalar, as_double, as_number, complex_dtype, phasor, power, reverse
from ftnwaft.waveform.footprint import Footprint, along_chirps, chirp_grid
from ftnwaft.waveform.modulator import Branch, Modulator, Transform, warn_if_chirp_is_slow


@dataclass(frozen=True)
class WaftOperator(Transform):
    """Σ B_k with B_k = ω_k·Λᴴ·Fᵏ·Λ, for one precision and device. Each direction costs one FFT."""

    chirp: Tensor  # [N], the diagonal of Λ
    weights: Tensor  # [4], ω_k(−α)
    beta: float

    def forward(self, symbols: Tensor) -> Tensor:
        chirped = self.chirp * symbols
        spectrum = torch.fft.fft(chirped, norm="ortho")
        w0, w1, w2, w3 = self.weights
        mixed: Tensor = w0 * chirped + w1 * spectrum + reverse(w2 * chirped + w3 * spectrum)
        return self.chirp.conj() * mixed

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._collect(*[self.chirp * samples] * 4)

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        """F⁰ and F² place a symbol at one instant; the chirps of F and F³ sweep the whole frame."""
        return tuple(Branch(share, spreads=k % 2 == 1, reverses=k == 2) for k, share in enumerate(power(self.weights)))

    def adjoint_of_branches(self, branches: Tensor) -> Tensor:
        return self._collect(*(self.chirp * branches).unbind(-2))

    def footprint(self, n: int, least_frequencies: int, device: torch.device) -> Footprint:
        if (grid := chirp_grid(n, -self.beta, least_frequencies, device)) is None:
            return super().footprint(n, least_frequencies, device)
        (times, frequencies, drift), index = grid, torch.arange(n, device=device)
        placed = (self.branches[k].region(n, len(times), device) for k in (0, 2))
        swept = (along_chirps(self.branches[k].power, sign * index % n, frequencies) for k, sign in ((1, -1), (3, 1)))
        return Footprint(times, frequencies, (*placed, *swept), drift)

    def _collect(self, *chirped: Tensor) -> Tensor:
        z0, z1, z2, z3 = (weight * z for weight, z in zip(self.weights.conj(), chirped, strict=True))
        mixed: Tensor = z0 + reverse(z2) + torch.fft.ifft(z1 + reverse(z3), norm="ortho")
        return self.chirp.conj() * mixed


class Waft(Modulator):
    """The modulator s = W(−α, β)·x, on the last axis. α = 0 is a single carrier, α = 1 is AFDM.

    W(α, β) = Σ ω_k(α)·Λᴴ·Fᵏ·Λ with Λ = diag exp(j2πβn²). β is 7/(2N) unless given.

    >>> waft, x = Waft(8, alpha=0.9), torch.ones(8, dtype=torch.complex64)
    >>> torch.allclose(waft.adjoint(waft(x)), x, atol=1e-6)
    True
    """

    def __init__(self, n: int, alpha: Scalar = 0.9, beta: Scalar | None = None) -> None:
        super().__init__(n)
        self.alpha = checked("link.alpha", alpha)
        self.beta = 7 / (2 * n) if beta is None else checked("link.beta", beta)

    def operator(self, like: Tensor) -> WaftOperator:
        index = torch.arange(self.n, dtype=torch.float64, device=like.device)
        chirp = phasor(as_double(self.beta, like.device) * index.square())
        turn = (-as_double(self.alpha, like.device) - index[:4]) / 8
        weights = phasor(turn).real * phasor(2 * turn).real * phasor(3 * turn)
        dtype = complex_dtype(like.dtype)
        return WaftOperator(chirp.to(dtype), weights.to(dtype), self._chirp_rate())

    def forward(self, symbols: Tensor) -> Tensor:
        return self.operator(symbols).forward(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.operator(samples).adjoint(samples)

    def warn_if_unfit(self, doppler: float) -> None:
        warn_if_chirp_is_slow("link.beta", self._chirp_rate(), self.n, doppler)

    def _chirp_rate(self) -> float:
        return 7 / (2 * self.n) if isinstance(self.beta, Tensor) and self.beta.is_meta else as_number(self.beta)

"""The weighted affine Fourier transform."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ftnwaft.limits import checked
from ftnwaft.tensors import Scalar, as_double, complex_dtype, phasor, reverse


@dataclass(frozen=True)
class WaftOperator:
    """Σ B_k with B_k = ω_k·Λᴴ·Fᵏ·Λ, for one precision and device. Each direction costs one FFT."""

    chirp: Tensor  # [N], the diagonal of Λ
    weights: Tensor  # [4], ω_k(−α)

    def forward(self, symbols: Tensor) -> Tensor:
        chirped = self.chirp * symbols
        spectrum = torch.fft.fft(chirped, norm="ortho")
        w0, w1, w2, w3 = self.weights
        mixed: Tensor = w0 * chirped + w1 * spectrum + reverse(w2 * chirped + w3 * spectrum)
        return self.chirp.conj() * mixed

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._collect(*[self.chirp * samples] * 4)

    def adjoint_of_branches(self, branches: Tensor) -> Tensor:
        """Σ B_kᴴ·z_k, for ``[..., 4, N]`` that holds one z_k a branch."""
        return self._collect(*(self.chirp * branches).unbind(-2))

    def _collect(self, *chirped: Tensor) -> Tensor:
        z0, z1, z2, z3 = (weight * z for weight, z in zip(self.weights.conj(), chirped, strict=True))
        mixed: Tensor = z0 + reverse(z2) + torch.fft.ifft(z1 + reverse(z3), norm="ortho")
        return self.chirp.conj() * mixed


class Waft(nn.Module):
    """The modulator s = W(−α, β)·x, on the last axis. α = 0 is a single carrier, α = 1 is AFDM.

    W(α, β) = Σ ω_k(α)·Λᴴ·Fᵏ·Λ with Λ = diag exp(j2πβn²). β is 7/(2N) unless given.

    >>> waft, x = Waft(8, alpha=0.9), torch.ones(8, dtype=torch.complex64)
    >>> torch.allclose(waft.adjoint(waft(x)), x, atol=1e-6)
    True
    """

    def __init__(self, n: int, alpha: Scalar = 0.9, beta: Scalar | None = None) -> None:
        super().__init__()
        self.n = int(checked("link.n", n))
        self.alpha = checked("link.alpha", alpha)
        self.beta = 7 / (2 * n) if beta is None else checked("link.beta", beta)

    def operator(self, like: Tensor) -> WaftOperator:
        index = torch.arange(self.n, dtype=torch.float64, device=like.device)
        chirp = phasor(as_double(self.beta, like.device) * index.square())
        turn = (-as_double(self.alpha, like.device) - index[:4]) / 8
        weights = phasor(turn).real * phasor(2 * turn).real * phasor(3 * turn)
        dtype = complex_dtype(like.dtype)
        return WaftOperator(chirp.to(dtype), weights.to(dtype))

    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols ``[..., N]`` to time samples ``[..., N]``."""
        return self.operator(symbols).forward(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        """The demodulator W(α, β), which is also the inverse."""
        return self.operator(samples).adjoint(samples)

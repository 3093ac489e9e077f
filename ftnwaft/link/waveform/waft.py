"""The weighted affine Fourier transform."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.afdm import Afdm
from ftnwaft.link.waveform.footprint import Footprint, along_chirps, chirp_grid
from ftnwaft.link.waveform.modulator import Branch, Modulator, Transform, warn_if_chirp_is_slow
from ftnwaft.link.waveform.pilot_symbols import PilotSize
from ftnwaft.numerics.tensors import Scalar, as_double, as_number, complex_dtype, phasor, power, remembered, reverse
from ftnwaft.schema.limits import checked


@dataclass(frozen=True)
class WaftOperator(Transform):
    """Σ B_k with B_k = ω_k·Λᴴ·Fᵏ·Λ, for one precision and device. Each direction costs one FFT."""

    chirp: Tensor  # [N], the diagonal of Λ
    weights: Tensor  # [4], ω_k(−α)
    powers: tuple[Tensor, ...]
    beta: Scalar
    unchirp: Tensor
    tables: tuple[tuple[Tensor, ...], ...]  # for W and Wᴴ: each ω_k, with the chirps that its term meets

    def forward(self, symbols: Tensor) -> Tensor:
        return self._mix(self.tables[0], symbols, symbols, reverse(symbols), None)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._mix(self.tables[1], samples, samples, reverse(samples), None)

    @property
    def branches(self) -> tuple[Branch, ...]:
        """F⁰ and F² place a symbol at one instant; the chirps of F and F³ sweep the whole frame."""
        return tuple(Branch(share, spreads=k % 2 == 1, reverses=k == 2) for k, share in enumerate(self.powers))

    def adjoint_of_branches(self, branches: Tensor) -> Tensor:
        z0, _, _, z3 = branches.unbind(-2)
        backwards = reverse(branches[..., 1:3, :])  # F⁻¹ is F³, so the odd branches change places
        return self._mix(self.tables[1], z0, z3, backwards[..., 1, :], backwards[..., 0, :])

    def footprint(self, n: int, least_frequencies: int, device: torch.device) -> Footprint:
        if (grid := chirp_grid(n, -self.beta, least_frequencies, device)) is None:
            return super().footprint(n, least_frequencies, device)
        (times, frequencies, drift) = grid
        index = torch.arange(n, device=device)
        placed = (self.branches[k].region(n, len(times), device) for k in (0, 2))
        swept = (along_chirps(self.branches[k].power, sign * index % n, frequencies) for k, sign in ((1, -1), (3, 1)))
        return Footprint(times, frequencies, (*placed, *swept), drift)

    def _mix(self, table: tuple[Tensor, ...], z0: Tensor, z1: Tensor, z2: Tensor, z3: Tensor | None) -> Tensor:
        """Σ_k ω_k·Λᴴ·Fᵏ·Λ·z_k. z₂ and z₃ come reversed, and z₃ is z₂ unless given."""
        spectrum: Tensor = torch.fft.fft((table[1] * z1).addcmul(table[3], z2 if z3 is None else z3), norm="ortho")
        return (self.unchirp * spectrum).addcmul(table[0], z0).addcmul(table[2], z2)


class Waft(Modulator):
    """The modulator s = W(−α, β)·x, on the last axis. α = 0 is a single carrier, α = 1 is AFDM [Dai].

    W(α, β) = Σ ω_k(α)·Λᴴ·Fᵏ·Λ with Λ = diag exp(j2πβn²). β is 7/(2N) unless given.

    Args:
        n: Symbols in a frame, 4 to 65,536.
        alpha: The WAFT's order α, −4 to 4: 0 is a single carrier and 1 is AFDM.
        beta: The chirp rate β in cycles over samples squared, −1,000 to 1,000. None is 7/(2N).

    Examples:
        >>> waft, x = Waft(8, alpha=0.9), torch.ones(8, dtype=torch.complex64)
        >>> torch.allclose(waft.adjoint(waft(x)), x, atol=1e-6)
        True
    """

    def __init__(self, n: int, alpha: Scalar = 0.9, beta: Scalar | None = None) -> None:
        super().__init__(n)
        self.alpha = checked("link.alpha", alpha)
        self.beta = 7 / (2 * n) if beta is None else checked("link.beta", beta)
        self._tables: dict[Any, WaftOperator] = {}

    def operator(self, like: Tensor) -> WaftOperator:
        key = self.n, self.alpha, self.beta, like.dtype, like.device
        return remembered(self._tables, key, lambda: self._operator(like))

    def _operator(self, like: Tensor) -> WaftOperator:
        index = torch.arange(self.n, dtype=torch.float64, device=like.device)
        chirp = phasor(as_double(self.beta, like.device) * index.square())
        turn = (-as_double(self.alpha, like.device) - index[:4]) / 8
        weights = phasor(turn).real * phasor(2 * turn).real * phasor(3 * turn)
        dtype = complex_dtype(like.dtype)
        backwards = reverse(chirp)
        unchirp = chirp.conj().resolve_conj()
        factors = torch.stack([torch.ones_like(chirp), chirp, unchirp * backwards, backwards])
        both = torch.stack([weights, reverse(weights).conj()])[..., None] * factors
        tables = tuple(table.unbind() for table in both.to(dtype))
        return WaftOperator(
            chirp.to(dtype),
            weights.to(dtype),
            power(weights.to(dtype)).unbind(),
            self._chirp_rate(),
            unchirp.to(dtype),
            tables,
        )

    def forward(self, symbols: Tensor) -> Tensor:
        return self.operator(symbols).forward(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.operator(samples).adjoint(samples)

    def warn_if_unfit(self, doppler: float) -> None:
        warn_if_chirp_is_slow("link.beta", as_number(self._chirp_rate()), self.n, doppler)

    def with_textbook_pilots(self, size: PilotSize) -> Modulator:
        """At α = 1 it is AFDM with c₁ = −β and c₂ = β."""
        fixed = not isinstance(self.alpha, Tensor) and not isinstance(self.beta, Tensor)
        if not (fixed and self.alpha == 1):
            raise InputError(
                "An embedded pilot needs link.alpha=1, or another modulator. At any other order the WAFT sends a "
                "symbol both as a chirp and as a pulse, so no guard keeps a pilot clear: use link.pilot=runs."
            )
        if not (afdm := Afdm(self.n, -float(self.beta), float(self.beta))).is_cyclic:
            raise InputError("An embedded pilot needs chirps that close on themselves here: use modulator=afdm.")
        return afdm.with_textbook_pilots(size)

    def _chirp_rate(self) -> Scalar:
        return 7 / (2 * self.n) if isinstance(self.beta, Tensor) and self.beta.is_meta else self.beta

"""The paper's Gaussian message-passing projection 𝓜 through a banded layer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian
from ftnwaft.tensors import power


@dataclass(frozen=True)
class Band:
    """A cyclic banded matrix A, by diagonals: A[j + delay, j] for each column j."""

    conjugates: tuple[Tensor, ...]
    powers: tuple[Tensor, ...]
    delays: tuple[int, ...]

    @classmethod
    def of_channel(cls, gains: Tensor, delays: tuple[int, ...]) -> "Band":
        """Diagonals ``[B, 1, N]``, which broadcast over the modulator's branches."""
        taps = zip(gains.split(1, dim=1), delays, strict=True)
        conjugates = tuple(gain.conj().roll(-delay, -1) for gain, delay in taps)
        return cls(conjugates, tuple(map(power, conjugates)), delays)

    @classmethod
    def of_filter(cls, taps: Tensor, delays: tuple[int, ...]) -> "Band":
        return cls(taps.unbind(), power(taps).unbind(), delays)

    def spread(self, variance: Tensor) -> Tensor:
        """|A|²·v."""
        total = torch.zeros_like(variance)
        for edge_power, delay in zip(self.powers, self.delays, strict=True):
            total = total + (edge_power * variance).roll(delay, -1)
        return total

    def project(self, error: Tensor, total: Tensor, variance: Tensor, least: Tensor) -> Gaussian:
        """The correction μ^post − μ, and v^post, for ``error`` = y − Aμ and ``total`` = σ² + |A|²v.

        ζ_m→j is the total less the edge's own share. That difference cancels in float32, so it is kept
        above ``least``, a value that σ² never falls below.
        """
        least = least.detach()
        parts = torch.stack([error.real, error.imag])  # real arithmetic is several times faster
        precision, pull = torch.zeros_like(variance), variance.new_zeros((2, *variance.shape))
        for conjugate, edge_power, delay in zip(self.conjugates, self.powers, self.delays, strict=True):
            zeta = total.roll(-delay, -1).addcmul(edge_power, variance, value=-1).clamp_min(least)
            weight = zeta.reciprocal()
            precision = precision.addcmul(edge_power, weight)
            if conjugate.is_complex():
                matched = conjugate * error.roll(-delay, -1)
                pull = pull.addcmul(torch.stack([matched.real, matched.imag]), weight)
            else:
                pull = pull.addcmul(parts.roll(-delay, -1), conjugate * weight)
        posterior_variance = precision.clamp_min(MIN_PRECISION).reciprocal()
        return Gaussian(torch.complex(*(pull * posterior_variance).unbind()), posterior_variance)

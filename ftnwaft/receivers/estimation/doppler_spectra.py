"""Each delay's Doppler spectrum, learned from the frame.

A tap that may hold any Doppler within the bound has several degrees of freedom, and each hides a symbol. A single path
has one. So a delay's weights get the prior covariance p·R, where p is its power. Scatter from all sides (Jakes) has
R = I, and a single path has R = u·uᴴ for its tone u. R is the mean of these, each weighted by its probability.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import phasor, power, remembered, resident

TONES_A_FUNCTION = 3  # of the Doppler basis
BETWEEN_TONES = 0.03  # a single path's share of scatter, which lets it lie between two tones
_TONES: dict[Any, Tensor] = {}


class DopplerSpectra(NamedTuple):
    """Of one batch. Weights are in units of their delay's amplitude √p."""

    tones: Tensor  # u, as weights of the basis: [Q, T]
    precision: Tensor  # R⁻¹, [B, D, Q, Q]
    information: Tensor  # that the samples hold on each weight, [B, D, Q]

    @classmethod
    def of_scatter(cls, tones: Tensor, weights: Tensor) -> Self:
        """What is assumed of ``weights`` ``[B, Q, D]`` before any sample is seen."""
        nothing = torch.zeros_like(weights.mT)
        return cls(resident(tones, weights.device, weights.dtype), (nothing + 1).diag_embed(), nothing.real)

    def posterior_covariance(self) -> Tensor:
        covariance: Tensor = torch.linalg.inv_ex(self.precision + self.information.diag_embed()).inverse
        return covariance

    @torch.no_grad()
    def learned(self, weights: Tensor) -> Self:
        """From ``weights`` that were fitted under this prior."""
        # Undo the prior's pull, so that a spectrum does not confirm itself.
        matched = for_each_delay(self.precision, weights).mT + self.information * weights.mT
        odds = path_log_odds(self.tones, matched, self.information)
        chances = nn.functional.pad(odds, (1, 0)).softmax(-1)[..., 1:]  # scatter has the log odds 0
        shares = (1 - BETWEEN_TONES) * chances
        scatter = (1 - shares.sum(-1, keepdim=True)).expand_as(self.information)
        covariance = (self.tones * shares.unsqueeze(-2)) @ self.tones.mH + scatter.diag_embed()
        return self._replace(precision=torch.linalg.inv_ex(covariance).inverse)


def path_log_odds(tones: Tensor, matched: Tensor, information: Tensor) -> Tensor:
    """Of a single path at each tone against scatter, ``[..., T]``. Before the samples, a path and scatter are even.

    ``matched`` is each weight as the samples alone show it, times the ``information`` that they hold on it.
    """

    def log_likelihood(energy: Tensor, seen: Tensor) -> Tensor:
        """Of a Gaussian unknown of variance 1, against its being zero."""
        return energy / (1 + seen) - seen.log1p()

    energies = power(matched)
    scatter = log_likelihood(energies, information).sum(-1, keepdim=True)
    between = log_likelihood(BETWEEN_TONES * energies, BETWEEN_TONES * information).sum(-1, keepdim=True)
    unblurred = 1 / (1 + BETWEEN_TONES * information)
    path = log_likelihood(power((unblurred * matched) @ tones.conj()), (unblurred * information) @ power(tones))
    return path + between - scatter - math.log(tones.shape[-1])


def tones_within(bounds: EstimatedCsi, n: int, instants: Tensor | None) -> Tensor:
    """Equally likely tones as weights of the ``bounds``' basis, ``[Q, T]``, on the CPU."""
    key = bounds.max_doppler, n, None if instants is None else tuple(instants.tolist())
    return remembered(_TONES, key, lambda: _tones(bounds, n, instants))


def _tones(bounds: EstimatedCsi, n: int, instants: Tensor | None) -> Tensor:
    basis = bounds.basis(n, instants)
    count = TONES_A_FUNCTION * len(basis)
    angles = (torch.arange(count, dtype=basis.dtype, device="cpu") + 0.5) * (math.pi / count)
    times = (torch.arange(n, device="cpu") if instants is None else instants).to(basis.dtype) / n
    tones = phasor(times[:, None] * (bounds.max_doppler or 0) * angles.cos())
    return (basis / basis.square().sum(-1, keepdim=True)).to(tones.dtype) @ tones


def for_each_delay(matrices: Tensor, weights: Tensor) -> Tensor:
    """``[B, D, Q, Q]`` times ``[B, Q, D]``."""
    return (matrices * weights.mT.unsqueeze(-2)).sum(-1).mT

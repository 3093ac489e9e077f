"""The prior of a slot's fit: a power-delay profile times a Doppler spectrum, both found from the slot itself."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ftnwaft.numerics.tensors import positive_inverse
from ftnwaft.receivers.estimation.shapes import Shapes

_LOADING = 1e-8  # of the channel's power, on each shape
_ROUNDING = 1e-6  # of a Gram matrix that was summed in float32
POOLED_SYMBOLS = 1.0  # of delay: a few looks at one path say little about its mean power
DELAY_FLOOR = 0.003  # of the channel's power, spread over all delays, so that a late path can still be found
DOPPLER_FLOOR = 0.2  # of the spectrum, which stays Jakes'


class Posterior(NamedTuple):
    weights: Tensor  # [rows, Q, K]
    covariance: Tensor  # [rows, Q, Q, K, K]


class Scattering(NamedTuple):
    delay_powers: Tensor  # [rows, L], which add up to the channel's power
    doppler_shares: Tensor  # [rows, T], which add up to 1

    def posterior(self, shapes: Shapes, gram: Tensor, matched: Tensor) -> Posterior:
        over_delays, over_dopplers = self._precisions(shapes)
        precision = gram.addcmul(over_dopplers[..., None, None], over_delays[:, None, None]).transpose(2, 3)
        covariance = _inverse(precision.flatten(3).flatten(1, 2), _ROUNDING)
        weights = covariance @ matched.flatten(1).unsqueeze(-1)
        return Posterior(weights.view_as(matched), covariance.reshape_as(precision).transpose(2, 3).contiguous())

    def learned(self, shapes: Shapes, found: Posterior, pool: Callable[[Tensor], Tensor]) -> "Scattering":
        """One step of MacKay's update [Tipping01] on each. ``pool`` averages over a frame's antennas."""
        over_delays, over_dopplers = self._precisions(shapes)
        weights, entries = found.weights, found.covariance.flatten(3).flatten(1, 2)
        energies, counts = _evidence(
            shapes.paths,
            self.delay_powers,
            over_delays,
            weights.mT @ over_dopplers.mT @ weights.conj(),
            (over_dopplers.mT.flatten(1).unsqueeze(1) @ entries).view_as(over_delays),
            len(shapes.tones),
        )
        near = (-((shapes.delays[:, None] - shapes.delays) / POOLED_SYMBOLS).square() * 2).exp()
        powers = pool(energies) @ near / (pool(counts) @ near)
        powers = powers + DELAY_FLOOR * powers.mean(-1, keepdim=True) + _LOADING
        energies, counts = _evidence(
            shapes.tones,
            self.doppler_shares,
            over_dopplers,
            weights @ over_delays.mT @ weights.mH,
            (entries @ over_delays.mT.flatten(1).unsqueeze(-1)).view_as(over_dopplers),
            len(shapes.paths),
        )
        shares = pool(energies) / pool(counts) + _LOADING
        shares = shares / shares.sum(-1, keepdim=True)
        return Scattering(powers, (1 - DOPPLER_FLOOR) * shares + DOPPLER_FLOOR / shares.shape[-1])

    def _precisions(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        return _precision(shapes.paths, self.delay_powers), _precision(shapes.tones, self.doppler_shares)


def _precision(parts: Tensor, powers: Tensor) -> Tensor:
    covariance = (parts * powers.unsqueeze(1)) @ parts.mH
    covariance.diagonal(0, 1, 2).add_(_LOADING * powers.sum(-1, keepdim=True))
    return _inverse(covariance)


def _inverse(matrix: Tensor, rounding: float = 0.0) -> Tensor:
    """It changes the ``matrix``."""
    matrix.diagonal(0, 1, 2).mul_(1 + rounding)
    return positive_inverse(matrix)


def _evidence(
    parts: Tensor, powers: Tensor, precision: Tensor, outer: Tensor, left: Tensor, looks: int
) -> tuple[Tensor, Tensor]:
    """The energy that the fit gives each of the ``parts``, and in how many ``looks`` the samples determine it."""
    duals = precision @ parts

    def through(matrix: Tensor) -> Tensor:
        return (duals.conj() * (matrix @ duals)).sum(1).real

    prior = looks * (parts.conj() * duals).sum(1).real
    return powers.square() * through(outer).relu(), (powers * (prior - through(left))).clamp_min(_LOADING)

"""One Newton step on the channel and amplifier, with Gaussian symbols integrated out, in full matrices.

The samples are r = C(h)·x + known parts + n, linear in the symbols x and linear in the weights h. For x ~ CN(μ, V) and
a given h, the symbols have the covariance Σ = (CᴴC/σ² + V⁻¹)⁻¹. With A the derivative of r by h at the symbols' mean,
and P the prior covariance of h, the weights have the precision AᴴA/σ² + P⁻¹ − XᴴΣX, where X = CᴴA/σ². The last term is
what the symbols could explain as well as the channel does. It couples all antennas, since they hear the same symbols.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.tensors import power

STEP = 0.7  # the information in the samples' covariance is up to twice what this precision holds


class Symbols(NamedTuple):
    """Their posterior for the present weights."""

    matrix: Tensor  # C, [B, antennas·N, symbols]
    covariance: Tensor  # Σ
    change: Tensor  # of their mean from μ, [B, symbols]
    error: Tensor  # what they leave of the samples, [B, antennas·N]


class Unknowns(NamedTuple):
    """The weights of all antennas' channels, and after them those of the amplifier, as one vector."""

    by_channel: Tensor  # A for one antenna's weights, which is the same for all: [B, weights, N]
    by_amplifier: Tensor  # [B, terms, antennas·N]; it has no terms where the amplifier is known
    precision: Tensor  # P⁻¹
    slope: Tensor  # of the log-likelihood, but for the part that comes from the error


class Step(NamedTuple):
    change: Tensor  # of the unknowns
    covariance: Tensor  # theirs
    symbol_change: Tensor  # from μ
    added_variance: Tensor  # of each symbol, because the unknowns are uncertain
    error_energy: Tensor  # of what is left of the samples, [B, 1]


def symbols_given_weights(matrix: Tensor, residual: Tensor, variance: Tensor, noise: Tensor) -> Symbols:
    """``residual`` is the samples less what symbols of the mean μ would bring. ``noise`` is σ², ``[B, 1]``."""
    covariance = _inverse(matrix.mH @ matrix / noise.unsqueeze(-1) + variance.reciprocal().diag_embed())
    change = _times(covariance, _times(matrix.mH, residual)) / noise
    return Symbols(matrix, covariance, change, residual - _times(matrix, change))


def newton_step(symbols: Symbols, unknowns: Unknowns, noise: Tensor) -> Step:
    by_channel, by_amplifier = unknowns.by_channel, unknowns.by_amplifier
    antennas = symbols.error.shape[-1] // by_channel.shape[-1]

    def correlated(signals: Tensor) -> Tensor:
        """Aᴴ/σ² times ``[B, antennas·N, columns]``."""
        own = by_channel.conj().unsqueeze(1) @ torch.unflatten(signals, 1, (antennas, -1))
        return torch.cat([own.flatten(1, 2), by_amplifier.conj() @ signals], 1) / noise.unsqueeze(-1)

    coupling = correlated(symbols.matrix)  # Xᴴ
    displaced = symbols.covariance @ coupling.mH  # how far each unknown moves the symbols' mean, the other way
    precision = unknowns.precision - coupling @ displaced
    count = antennas * by_channel.shape[1]
    gram = by_channel.conj() @ by_channel.mT / noise.unsqueeze(-1)
    for first in range(0, count, gram.shape[-1]):
        antenna = slice(first, first + gram.shape[-1])
        precision[:, antenna, antenna] += gram
    with_amplifier = correlated(by_amplifier.mT)
    precision[:, :, count:] += with_amplifier
    precision[:, count:, :count] += with_amplifier[:, :count].mH

    covariance = _inverse(precision)
    change = STEP * _times(covariance, unknowns.slope + correlated(symbols.error.unsqueeze(-1)).squeeze(-1))
    symbols_move = -_times(displaced, change)
    arrived = (torch.unflatten(change[:, :count], 1, (antennas, -1)) @ by_channel).flatten(1)
    arrived = arrived + _times(by_amplifier.mT, change[:, count:]) + _times(symbols.matrix, symbols_move)
    return Step(
        change,
        covariance,
        symbols.change + symbols_move,
        ((displaced @ covariance) * displaced.conj()).real.sum(-1),
        power(symbols.error - arrived).sum(-1, keepdim=True),
    )


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)

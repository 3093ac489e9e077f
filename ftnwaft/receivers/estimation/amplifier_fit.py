"""Fitting the weights of the amplifier's terms, and with a known channel its linear gain."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import Scalar, mean_power, power
from ftnwaft.receivers.model.amplifier_terms import IN_BAND, LINEAR, TERMS
from ftnwaft.receivers.model.least_squares import solve_regularised
from ftnwaft.receivers.model.messages import Gaussian
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.transmitter import LearnedTransmitter, Taps

_LINEAR_BESIDE_A_FIT = 2e-5  # the prior variance of linear memory, where the channel's estimate can take it up
MOST_GAIN_STEPS = 1.5  # of EM, taken at once; with more, a detector that extrapolates makes the gain swing


class Cells(Protocol):
    """A unitary way to cut rows into cells that are weighted apart."""

    def split(self, rows: Tensor, /) -> Tensor: ...

    def join(self, cells: Tensor, /) -> Tensor: ...


def term_precision(variances: Tensor, beside_a_fit: bool) -> Tensor:
    linear = torch.arange(TERMS, device=variances.device) >= LINEAR.start
    return (1 / variances).maximum(linear * beside_a_fit / _LINEAR_BESIDE_A_FIT)


def fit_amplifier_terms(
    transmitter: LearnedTransmitter,
    terms: Tensor,
    channel: Taps,
    tiles: Cells,
    error: Tensor,
    weights: Tensor,
    information: Tensor,
    step_size: Scalar,
    pool: Callable[[Tensor], Tensor],
    beside_a_fit: bool,
) -> tuple[LearnedTransmitter, Tensor, Tensor]:
    """One Newton step on the weighted ``error``, in which a signal of unit power would bring this ``information``.

    The error travels back through the channel once, in place of each term travelling forward. The Gram matrix is
    that of the terms at the amplifier, which is only near the true one, so the step's length is found exactly.
    ``pool`` averages over a frame's antennas, which all see one amplifier and the same errors in its input.
    It returns the new model, what is left of the error, and how many weights the samples determine.
    """
    precision = term_precision(transmitter.prior_variances, beside_a_fit)
    offset = transmitter.weights - transmitter.prior_weights
    linear = torch.arange(TERMS, device=terms.device) >= LINEAR.start
    in_band = torch.where(linear, 1.0, IN_BAND**0.5).to(weights.dtype)
    back = transmitter.departure(channel, tiles.join(weights * error))
    slope = pool((terms @ back.conj().unsqueeze(-1)).squeeze(-1).conj()) - precision * offset
    information = pool(information)
    with torch.no_grad():
        gram = (terms.conj() @ terms.mT) * (information / terms.shape[-1]).unsqueeze(-1) * (in_band[:, None] * in_band)
        covariance = torch.linalg.inv_ex(gram.to(torch.complex128) + precision.diag_embed()).inverse.to(gram.dtype)
        variances = covariance.diagonal(0, 1, 2).real.clamp_min(0)
    direction = (covariance @ slope.unsqueeze(-1)).squeeze(-1)
    change = tiles.split(transmitter.arrival(channel, (direction.unsqueeze(1) @ terms).squeeze(1)))
    bend = pool((weights * power(change)).sum((1, 2)).unsqueeze(-1))
    bend = bend + (precision * power(direction)).sum(-1, keepdim=True)
    length = step_size * (slope.conj() * direction).real.sum(-1, keepdim=True) / (bend + 1e-12)
    fitted = (1 - variances * precision.detach()).clamp(0, 1).sum(-1, keepdim=True)
    return (
        transmitter.with_weights(transmitter.weights + length * direction, variances),
        error - length.unsqueeze(-1) * change,
        fitted,
    )


@torch.no_grad()
def gain_from_moments(observation: Observation) -> Tensor:
    """The factor ``[B, 1]`` that the observation's gain is off by, before any symbol is known.

    Equalised QAM has a known power, and its fourth power is negative on average.
    """
    ridge = observation.disturbance(with_distortion=True)
    symbols = observation.modulator.adjoint(solve_regularised(observation, observation.received, ridge, 12, 1e-2))
    recovered = observation.symbol_gain_and_error(ridge)[0].mean(-1, keepdim=True)
    fourth = symbols.square().square()
    # Adding the sum's own scatter keeps the phase near zero where the samples say nothing.
    turn = (power(fourth).sum(-1, keepdim=True).sqrt() - fourth.sum(-1, keepdim=True)).angle() / 4
    return torch.polar((mean_power(symbols) / recovered).sqrt().clamp(0.7, 1.4), turn)


def gain_change(message: Gaussian, posterior: Gaussian) -> Tensor:
    """The change ``[B, 1]`` for a message that is the symbols times 1 + this, by a lengthened step of EM.

    Each symbol counts by its precision, or those in a fade or outside the pulses' band would shrink the gain. EM falls
    short by the share of the message that the posterior echoes, so the step is longer by that. One that stayed long
    once the symbols are certain would overshoot in every layer.
    """
    weights = message.variance.amin(-1, keepdim=True).detach() / message.variance
    echoed = (weights * posterior.variance / message.variance).mean(-1, keepdim=True) / weights.mean(-1, keepdim=True)
    return _em_step(message, posterior, weights) / (1 - echoed).clamp_min(1 / MOST_GAIN_STEPS)


def _em_step(message: Gaussian, posterior: Gaussian, weights: Scalar) -> Tensor:
    energy = (weights * (power(posterior.mean) + posterior.variance)).mean(-1, keepdim=True)
    return (weights * posterior.mean.conj() * message.mean).mean(-1, keepdim=True) / (energy + 1e-12) - 1

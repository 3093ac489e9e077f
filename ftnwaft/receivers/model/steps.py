"""The steps that iterative receivers are made of."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import Scalar
from ftnwaft.receivers.model.least_squares import solve_regularised
from ftnwaft.receivers.model.messages import MIN_VARIANCE, Gaussian
from ftnwaft.receivers.model.observation import Observation

MAX_FEEDBACK = 0.9
"""The most of its own input that is taken out of the denoiser's output. At 1 the variance is infinite."""


def cancel_distortion(observation: Observation, samples: Gaussian) -> tuple[Tensor, Tensor]:
    """The received samples less the distortion that is expected, and the distortion's power ``[B, 1]`` that remains.

    Args:
        observation: The frames.
        samples: The modulated posterior means W·x̂ `[B, N]`, with the symbols' variances, of which it takes the mean.
    """
    expected, remaining = observation.expected_distortion(_with_one_variance(samples))
    return observation.received - expected, observation.distortion_power * remaining


def lmmse_step(
    observation: Observation,
    cleaned: Tensor,
    noise: Tensor,
    prior: Gaussian,
    start: Tensor | None = None,
    steps: int = 24,
    tolerance: float = 1e-3,
) -> tuple[Gaussian, Tensor]:
    """The unbiased LMMSE estimate of the symbols with each one's variance, and its correction to the time samples.

    It is extrinsic: it owes nothing to a symbol's own prior.

    Args:
        observation: The frames.
        cleaned: The observation's `received`, less any distortion that was cancelled.
        noise: The power `[B, 1]` of the noise and of the distortion that is left, above 0.
        prior: The symbols' means `[B, symbols]`, and their variances, of which it takes the mean.
        start: An earlier correction `[B, N]` for the solver to start from. None is zeros.
        steps: The most steps of conjugate gradients, 1 or more.
        tolerance: The relative residual that ends them, above 0.
    """
    prior = _with_one_variance(prior)
    ridge = noise / prior.variance
    known = observation.modulator.forward(prior.mean)
    correction = solve_regularised(observation, cleaned, ridge, steps, tolerance, start, known)
    gain, missed = observation.symbol_gain_and_error(ridge)
    mean = prior.mean + observation.modulator.adjoint(correction) * gain.reciprocal()
    return Gaussian(mean, prior.variance * missed / gain), correction


def _with_one_variance(belief: Gaussian) -> Gaussian:
    mean, variance = belief
    return Gaussian(mean, variance.mean(-1, keepdim=True) if variance.shape[-1:] > (1,) else variance)


def extrinsic(
    posterior: Gaussian, message: Gaussian, feedback: Scalar = 1.0, mean: Callable[[Tensor], Tensor] | None = None
) -> Gaussian:
    """What the constellation adds to a message: the posterior less the share that only echoes it, the Onsager term.

    Args:
        posterior: The denoiser's output, with each symbol's variance.
        message: Its input.
        feedback: A gain on that share, 0 or more: one number, or `[B, 1]`.
        mean: Averages `[B, symbols]` over the symbols that interfere with each other. None is the whole frame.
    """
    mean = mean or partial(torch.mean, dim=-1, keepdim=True)
    share = (feedback * mean(posterior.variance / message.variance)).clamp_max(MAX_FEEDBACK)
    scale = (1 - share).reciprocal()
    rest = posterior.mean.addcmul(share, message.mean, value=-1)
    return Gaussian(rest * scale, mean(posterior.variance) * scale + MIN_VARIANCE)

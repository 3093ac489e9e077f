"""Expectation propagation, one frame at a time. The steps carry the names they have in ``detectors.ep``."""

import numpy as np

from ftnwaft.receivers.detectors.ep import MAX_FEEDBACK, SETTLED
from ftnwaft.receivers.fused.denoiser import informed_posterior
from ftnwaft.receivers.fused.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.fused.model import Array, Model, Plan
from ftnwaft.receivers.fused.operators import active_taps, distortion, distortion_taps, forward, waft
from ftnwaft.receivers.fused.schedule import Denoised, evidence, layer_values, misfit, steer
from ftnwaft.receivers.fused.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    average,
    compiled,
    empty,
    f32,
    filled,
    inner,
    kernel,
    mix,
    planar,
    scaled,
    store,
    store_layer,
)
from ftnwaft.receivers.model.messages import MIN_VARIANCE


@compiled
def extrinsic_message(prior_mean: Array, prior_variance: Real, step: Array, shares: Array) -> tuple[Array, Array]:
    """z and 1/τ."""
    n = step.shape[1]
    mean, precision = empty(2, n), empty(1, n)
    for i in range(n):
        precision[0, i] = shares[0, i] / (prior_variance * shares[1, i])
    for row in range(2):
        for i in range(n):
            mean[row, i] = prior_mean[row, i] + step[row, i] / shares[0, i]
    return mean, precision


@compiled
def widen(model: Model, message: Array, precision: Array, log_prior: Array) -> Array:
    mean, variance = informed_posterior(model, message, precision, log_prior)
    return scaled(ONE / max(misfit(Denoised(message, precision, mean, variance)), ONE), precision)


@kernel
def run_frames(
    model: Model,
    plan: Plan,
    steps: int,
    tolerance: Real,
    early_stop: bool,
    received: Array,
    gains: Array,
    bare: Array,
    first_mean: Array,
    log_prior: Array,
    powers: Array,
    local_gain: Array,
    spectral_gain: Array,
    symbols: Array,
    message_mean: Array,
    message_variance: Array,
) -> None:
    n = received.shape[1]
    certain, explained = f32(SETTLED * (2 * model.half_spacing) ** 2), f32(n * (1 + 4 / np.sqrt(n)))
    for frame in range(len(received)):
        taps, observed, power = active_taps(gains[frame], model.delays), planar(received[frame]), powers[frame]
        whole, half = distortion_taps(model, taps, bare[frame])
        prior_mean, prior_variance = planar(first_mean[frame]), power.first_variance
        variance, memory = prior_variance, np.zeros(len(plan.read), np.float32)
        found = Denoised(prior_mean, filled(1, n, ONE / variance), prior_mean, filled(1, n, variance))
        correction = last_step = earlier = samples = filled(2, n, ZERO)
        for layer in range(len(plan.logits)):
            values = layer_values(plan, layer, variance, memory)
            cleaned, known = observed, ZERO
            if layer > 0 or model.has_pilot or log_prior.shape[1] > 0:
                samples = waft(model, found.mean, AHEAD)
                sent = mix(ONE, samples, ONE, model.pilot)
                known_power = inner(sent, sent) / f32(n)
                known = known_power / (known_power + variance)
                root = np.sqrt(known + f32(1e-12))
                cleaned = mix(ONE, observed, -root * known, distortion(model, whole, half, scaled(ONE / root, sent)))
                if early_stop and layer > 0 and variance < certain:
                    unexplained = mix(ONE, cleaned, -ONE, forward(model, taps, samples))
                    if inner(unexplained, unexplained) < power.noise * explained:
                        break
            belief = prior_variance * values.prior
            ridge = (power.noise + values.residual * power.distortion * (ONE - known * known * known)) / belief
            error = mix(ONE, cleaned, -ONE, forward(model, taps, waft(model, prior_mean, AHEAD)))
            correction = solve_regularised(
                model, taps, spectral_gain[frame], error, ridge, steps, correction, tolerance
            )
            shares = symbol_gain_and_error(model, local_gain[frame], ridge)
            fresh, precision = extrinsic_message(prior_mean, belief, waft(model, correction, BACK), shares)
            if len(memory):
                step, error = mix(ONE, fresh, -ONE, prior_mean), mix(ONE, cleaned, -ONE, forward(model, taps, samples))
                memory = steer(plan, layer, evidence(model, power, error, step, precision, last_step, found), memory)
                values, last_step = layer_values(plan, layer, variance, memory), step
            message = mix(values.extrapolation, fresh, ONE - values.extrapolation, earlier) if layer > 0 else fresh
            earlier, precision = fresh, scaled(ONE / (values.variance * power.shortfall), precision)
            precision = widen(model, message, precision, log_prior[frame])
            mean, variances = informed_posterior(model, message, precision, log_prior[frame])
            found, variance = Denoised(message, precision, mean, variances), average(variances, 0)
            share = min(values.feedback * inner(variances, precision) / f32(n), f32(MAX_FEEDBACK))
            damping, scale = values.damping, values.damping / (ONE - share)
            prior_mean = mix(ONE, mix(scale, mean, -scale * share, message), ONE - damping, prior_mean)
            prior_variance = scale * variance + damping * f32(MIN_VARIANCE) + (ONE - damping) * prior_variance
        store(found.mean, symbols[frame])
        store_layer(found.message, found.precision, message_mean[frame], message_variance[frame])

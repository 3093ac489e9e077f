"""Expectation propagation, one frame at a time. The steps carry the names they have in ``receivers.ep``."""

import numpy as np

from ftnwaft.receivers.adaptation import MIDDLE_VARIANCE, VARIANCE_FLOOR
from ftnwaft.receivers.ep import MAX_FEEDBACK, MIN_VARIANCE, SETTLED
from ftnwaft.receivers.fused.denoiser import informed_posterior
from ftnwaft.receivers.fused.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.operators import (
    active_taps,
    distortion,
    distortion_taps,
    forward,
    waft,
)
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


@compiled
def adapted(values: Array, slopes: Array, ceilings: Array, variance: Real) -> Array:
    progress, result = np.log((variance + VARIANCE_FLOOR) / MIDDLE_VARIANCE) / 2, np.empty(len(values), np.float32)
    for k in range(len(values)):
        odds = np.exp(slopes[k] * progress)
        result[k] = values[k] * odds / (1 + values[k] / ceilings[k] * (odds - 1))
    return result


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
    excess = ZERO
    for i in range(message.shape[1]):
        re, im = message[0, i] - mean[0, i], message[1, i] - mean[1, i]
        excess += (re * re + im * im + variance[0, i]) * precision[0, i]
    return scaled(ONE / max(excess / f32(message.shape[1]), ONE), precision)


@kernel
def run_frames(
    model: Model,
    schedule: Array,
    slopes: Array,
    ceilings: Array,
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
    """``schedule`` holds each layer's six values; ``powers`` a frame's noise, distortion, shortfall and first v."""
    n = received.shape[1]
    certain, explained = f32(SETTLED * (2 * model.half_spacing) ** 2), f32(n * (1 + 4 / np.sqrt(n)))
    for frame in range(len(received)):
        taps, observed = active_taps(gains[frame], model.delays), planar(received[frame])
        noise, distortion_power, shortfall = powers[frame, 0], powers[frame, 1], powers[frame, 2]
        whole, half = distortion_taps(model, taps, bare[frame])
        prior_mean, prior_variance, precision = planar(first_mean[frame]), powers[frame, 3], filled(1, n, ONE)
        mean, variance, correction, message = prior_mean, prior_variance, filled(2, n, ZERO), prior_mean
        earlier = prior_mean
        for layer in range(len(schedule)):
            values = adapted(schedule[layer], slopes[layer], ceilings, variance)
            damping, residual, variance_gain = values[0], values[1], values[2]
            cleaned, known = observed, ZERO
            if layer > 0 or model.has_pilot or log_prior.shape[1] > 0:
                samples = waft(model, mean, AHEAD)
                sent = mix(ONE, samples, ONE, model.pilot)
                known_power = inner(sent, sent) / f32(n)
                known = known_power / (known_power + variance)
                root = np.sqrt(known + f32(1e-12))
                cleaned = mix(ONE, observed, -root * known, distortion(model, whole, half, scaled(ONE / root, sent)))
                if early_stop and layer > 0 and variance < certain:
                    unexplained = mix(ONE, cleaned, -ONE, forward(model, taps, samples))
                    if inner(unexplained, unexplained) < noise * explained:
                        break
            belief = prior_variance * values[3]
            ridge = (noise + residual * distortion_power * (ONE - known * known * known)) / belief
            error = mix(ONE, cleaned, -ONE, forward(model, taps, waft(model, prior_mean, AHEAD)))
            correction = solve_regularised(
                model, taps, spectral_gain[frame], error, ridge, steps, correction, tolerance
            )
            shares = symbol_gain_and_error(model, local_gain[frame], ridge)
            step = waft(model, correction, BACK)
            fresh, precision = extrinsic_message(prior_mean, belief * variance_gain * shortfall, step, shares)
            message = mix(values[5], fresh, ONE - values[5], earlier) if layer > 0 else fresh
            earlier = fresh
            precision = widen(model, message, precision, log_prior[frame])
            mean, variances = informed_posterior(model, message, precision, log_prior[frame])
            variance = average(variances, 0)
            share = min(values[4] * inner(variances, precision) / f32(n), f32(MAX_FEEDBACK))
            scale = damping / (ONE - share)
            prior_mean = mix(ONE, mix(scale, mean, -scale * share, message), ONE - damping, prior_mean)
            prior_variance = scale * variance + damping * f32(MIN_VARIANCE) + (ONE - damping) * prior_variance
        store(mean, symbols[frame])
        store_layer(message, precision, message_mean[frame], message_variance[frame])

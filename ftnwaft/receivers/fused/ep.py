"""Expectation propagation, one frame at a time. The steps carry the names they have in ``detectors.ep``."""

from typing import NamedTuple

import numpy as np

from ftnwaft.receivers.detectors.controller import LEAST_POWER
from ftnwaft.receivers.detectors.ep import MAX_FEEDBACK, SETTLED
from ftnwaft.receivers.fused.denoiser import informed_posterior
from ftnwaft.receivers.fused.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.modulators import modulate
from ftnwaft.receivers.fused.operators import Taps, active_taps, distortion, distortion_taps, forward
from ftnwaft.receivers.fused.plan import Plan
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


class Powers(NamedTuple):
    noise: Real
    distortion: Real
    channel: Real
    shortfall: Real


class View(NamedTuple):
    """One frame of an observation."""

    taps: Taps
    powers: Powers
    local_gain: Array
    spectral_gain: Array


class State(NamedTuple):
    """What a layer hands to the next."""

    prior_mean: Array
    prior_variance: Real
    found: Denoised
    variance: Real  # the posterior's mean one
    correction: Array
    last_step: Array
    earlier: Array
    memory: Array


@compiled
def first_state(model: Model, plan: Plan, first_mean: Array, variance: Real) -> State:
    mean, n = planar(first_mean), len(first_mean)
    found, nothing = Denoised(mean, filled(1, n, ONE / variance), mean, filled(1, n, variance)), filled(2, n, ZERO)
    start, memory = filled(2, model.pilot.shape[1], ZERO), np.zeros(len(plan.read), np.float32)
    return State(mean, variance, found, variance, start, nothing, nothing, memory)


@compiled
def known_share(sent: Array, variance: Real) -> tuple[Real, Real]:
    """ρ² and ρ."""
    known_power = inner(sent, sent) / f32(sent.shape[1])
    known = known_power / (known_power + variance)
    return known, np.sqrt(known + f32(1e-12))


@compiled
def has_settled(model: Model, view: View, cleaned: Array, samples: Array, variance: Real) -> bool:
    if variance >= SETTLED * (2 * model.half_spacing) ** 2:
        return False
    n, unexplained = samples.shape[1], mix(ONE, cleaned, -ONE, forward(model, view.taps, samples))
    return bool(inner(unexplained, unexplained) < view.powers.noise * model.antennas * n * (1 + 4 / np.sqrt(n)))


@compiled
def extrinsic_message(
    prior_mean: Array, prior_variance: Real, step: Array, shares: Array, distortion: Real
) -> tuple[Array, Array]:
    """z and 1/τ."""
    n = step.shape[1]
    mean, precision = empty(2, n), empty(1, n)
    for i in range(n):
        precision[0, i] = shares[0, i] / (prior_variance * shares[1, i] + distortion * shares[0, i])
    for row in range(2):
        for i in range(n):
            mean[row, i] = prior_mean[row, i] + step[row, i] / shares[0, i]
    return mean, precision


@compiled
def widen(model: Model, message: Array, precision: Array, log_prior: Array) -> Array:
    mean, variance = informed_posterior(model, message, precision, log_prior)
    return scaled(ONE / max(misfit(Denoised(message, precision, mean, variance)), ONE), precision)


@compiled
def ep_layer(
    model: Model,
    plan: Plan,
    layer: int,
    view: View,
    state: State,
    cleaned: Array,
    samples: Array,
    left: Real,
    log_prior: Array,
    steps: int,
    tolerance: Real,
) -> State:
    """``samples`` are those of the posterior mean, and ``left`` the share of the distortion that is not cancelled."""
    (taps, power, local_gain, spectral_gain), n = view, f32(state.prior_mean.shape[1])
    prior_mean, prior_variance, found, variance, correction, last_step, earlier, memory = state
    values = layer_values(plan, layer, variance, memory)
    remaining = values.residual * power.distortion * left
    sent = remaining / (power.channel + f32(LEAST_POWER)) if model.resolves_frequency else ZERO
    belief = prior_variance * values.prior + sent
    ridge = (power.noise + (ZERO if model.resolves_frequency else remaining)) / belief
    error = mix(ONE, cleaned, -ONE, forward(model, taps, modulate(model, prior_mean, AHEAD)))
    correction = solve_regularised(model, taps, spectral_gain, error, ridge, steps, correction, tolerance)
    shares = symbol_gain_and_error(model, local_gain, ridge)
    fresh, precision = extrinsic_message(prior_mean, belief, modulate(model, correction, BACK), shares, sent)
    if len(memory):
        step, error = mix(ONE, fresh, -ONE, prior_mean), mix(ONE, cleaned, -ONE, forward(model, taps, samples))
        memory = steer(plan, layer, evidence(model, power, error, step, precision, last_step, found), memory)
        values, last_step = layer_values(plan, layer, variance, memory), step
    message = mix(values.extrapolation, fresh, ONE - values.extrapolation, earlier) if layer > 0 else fresh
    precision = widen(model, message, scaled(ONE / (values.variance * power.shortfall), precision), log_prior)
    mean, variances = informed_posterior(model, message, precision, log_prior)
    found, variance = Denoised(message, precision, mean, variances), average(variances, 0)
    share = min(values.feedback * inner(variances, precision) / n, f32(MAX_FEEDBACK))
    damping, scale = values.damping, values.damping / (ONE - share)
    prior_mean = mix(ONE, mix(scale, mean, -scale * share, message), ONE - damping, prior_mean)
    prior_variance = scale * variance + damping * f32(MIN_VARIANCE) + (ONE - damping) * prior_variance
    return State(prior_mean, prior_variance, found, variance, correction, last_step, fresh, memory)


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
    for frame in range(len(received)):
        taps, observed, told = active_taps(gains[frame], model.delays), planar(received[frame]), powers[frame]
        whole, half = distortion_taps(model, taps, bare[frame])
        power = Powers(told.noise, told.distortion, told.channel, told.shortfall)
        view = View(taps, power, local_gain[frame], spectral_gain[frame])
        state = first_state(model, plan, first_mean[frame], told.first_variance)
        for layer in range(len(plan.logits)):
            cleaned, samples, known = observed, state.correction, ZERO
            if layer > 0 or model.has_pilot or log_prior.shape[1] > 0:
                samples = modulate(model, state.found.mean, AHEAD)
                sent = mix(ONE, samples, ONE, model.pilot)
                known, root = known_share(sent, model.fill * state.variance)
                cleaned = mix(ONE, observed, -root * known, distortion(model, whole, half, scaled(ONE / root, sent)))
            if early_stop and layer > 0 and has_settled(model, view, cleaned, samples, state.variance):
                break
            left = ONE - known * known * known
            state = ep_layer(
                model, plan, layer, view, state, cleaned, samples, left, log_prior[frame], steps, tolerance
            )
        store(state.found.mean, symbols[frame])
        store_layer(state.found.message, state.found.precision, message_mean[frame], message_variance[frame])

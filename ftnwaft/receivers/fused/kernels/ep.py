"""Expectation propagation, one frame at a time. The steps carry the names they have in ``receivers.ep``."""

from typing import NamedTuple

import numpy as np

from ftnwaft.numerics.jit import compiled, inlined, kernel
from ftnwaft.receivers.ep import LEAST_SHARE
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.host.plan import Plan
from ftnwaft.receivers.fused.kernels.denoiser import informed_posterior
from ftnwaft.receivers.fused.kernels.early_stop import beyond_noise, is_certain
from ftnwaft.receivers.fused.kernels.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.fused.kernels.modulators import modulate
from ftnwaft.receivers.fused.kernels.operators import Taps, active_taps, distortion, distortion_taps, forward
from ftnwaft.receivers.fused.kernels.schedule import Denoised, evidence, layer_values, misfit, steer
from ftnwaft.receivers.fused.kernels.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    average,
    empty,
    f32,
    filled,
    inner,
    mix,
    neighbourhood,
    neighbourhood_beyond_chance,
    planar,
    scaled,
    store,
    store_layer,
)
from ftnwaft.receivers.model.messages import MIN_VARIANCE
from ftnwaft.receivers.model.steps import MAX_FEEDBACK
from ftnwaft.receivers.unfolding.controller import LEAST_POWER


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
    stray_distortion: Array  # empty unless the distortion is coloured
    link_evidence: Array  # empty without recovery


class State(NamedTuple):
    """What a layer hands to the next."""

    prior_mean: Array
    prior_variance: Array  # [1, symbols]
    found: Denoised
    variance: Real  # the posterior's mean one
    correction: Array
    last_step: Array
    earlier: Array
    memory: Array


@compiled
def first_state(model: Model, plan: Plan, first_mean: Array, variance: Real) -> State:
    mean, n = planar(first_mean), len(first_mean)
    found = Denoised(mean, filled(1, n, ONE / variance), mean, filled(1, n, variance))
    nothing = filled(2, n, ZERO)
    start = filled(2, model.n, ZERO)
    memory = np.zeros(len(plan.write), np.float32)
    return State(mean, found.variance, found, variance, start, nothing, nothing, memory)


@compiled
def known_share(sent: Array, variance: Real) -> tuple[Real, Real]:
    """ρ² and ρ."""
    known_power = inner(sent, sent) / f32(sent.shape[1])
    known = known_power / (known_power + variance)
    return known, np.sqrt(known + f32(1e-12))


@compiled
def unexplained(model: Model, view: View, cleaned: Array, samples: Array) -> Real:
    return beyond_noise(model, mix(ONE, cleaned, -ONE, forward(model, view.taps, samples)), view.powers.noise)


@compiled
def has_settled(model: Model, view: View, cleaned: Array, samples: Array, variance: Real) -> bool:
    return bool(is_certain(model, variance) and unexplained(model, view, cleaned, samples) < 0)


@compiled
def extrinsic_message(
    prior_mean: Array, prior_variance: Array, typical: Real, step: Array, shares: Array, distortion: Real
) -> tuple[Array, Array]:
    """z and 1/τ."""
    n = step.shape[1]
    mean, precision = empty(2, n), empty(1, n)
    for i in range(n):
        precision[0, i] = shares[0, i] / ((typical + distortion) * shares[1, i])
    for i in range(n if len(shares) > 2 else 0):
        plain = ONE / precision[0, i]
        beyond = (prior_variance[0, i] - typical) * shares[2, i]
        precision[0, i] = ONE / (max(plain + beyond, f32(LEAST_SHARE) * plain) + distortion)
    for row in range(2):
        for i in range(n):
            mean[row, i] = prior_mean[row, i] + step[row, i] / shares[0, i]
    return mean, precision


@compiled
def pooled(model: Model, view: View, values: Array) -> Array:
    if not model.is_local:
        return filled(1, values.shape[1], average(values, 0))
    recovers = len(view.link_evidence) > 0
    return neighbourhood_beyond_chance(values) if recovers else neighbourhood(values)


@inlined
def damped_extrinsic(
    model: Model, view: View, found: Denoised, state: State, feedback: Real, damping: Real
) -> tuple[Array, Array]:
    n = found.mean.shape[1]
    mean = empty(2, n)
    echo = empty(1, n)
    variance = pooled(model, view, found.variance)
    for i in range(n):
        echo[0, i] = found.variance[0, i] * found.precision[0, i]
    echo = pooled(model, view, echo)
    kept = ONE - damping
    for i in range(n):
        share = min(feedback * echo[0, i], f32(MAX_FEEDBACK))
        scale = damping / (ONE - share)
        variance[0, i] = scale * variance[0, i] + damping * f32(MIN_VARIANCE) + kept * state.prior_variance[0, i]
        mean[0, i] = scale * (found.mean[0, i] - share * found.message[0, i]) + kept * state.prior_mean[0, i]
        mean[1, i] = scale * (found.mean[1, i] - share * found.message[1, i]) + kept * state.prior_mean[1, i]
    return mean, variance


@compiled
def with_bursts(fresh: Array, last_mean: Array, precision: Array, factor: Real, burst: Real) -> Array:
    misses = empty(1, fresh.shape[1])
    for i in range(fresh.shape[1]):
        re, im = fresh[0, i] - last_mean[0, i], fresh[1, i] - last_mean[1, i]
        misses[0, i] = (re * re + im * im) * precision[0, i]
    result = neighbourhood(misses)
    for i in range(fresh.shape[1]):
        result[0, i] = precision[0, i] / (factor + burst * result[0, i])
    return result


@inlined
def widen(model: Model, message: Array, precision: Array, log_prior: Array) -> Array:
    mean, variance = informed_posterior(model, message, precision, log_prior)
    return scaled(ONE / max(misfit(Denoised(message, precision, mean, variance)), ONE), precision)


@inlined
def ep_layer(
    model: Model,
    plan: Plan,
    layer: int,
    view: View,
    state: State,
    cleaned: Array,
    samples: Array,
    left: Real,
    surplus: Real,
    log_prior: Array,
    steps: int,
    tolerance: Real,
) -> State:
    """``samples`` are those of the posterior mean, and ``left`` the power of the distortion that is not cancelled."""
    (taps, power, local_gain, spectral_gain, stray, link) = view
    n = f32(state.prior_mean.shape[1])
    prior_mean, prior_variance, found, variance, correction, last_step, earlier, memory = state
    values = layer_values(plan, layer, variance, memory)
    remaining = values.residual * left
    sent = remaining / (power.channel + f32(LEAST_POWER)) if model.is_local else ZERO
    belief = scaled(values.prior, prior_variance)
    shown = values.surplus * surplus / (power.channel + f32(LEAST_POWER))
    for i in range(belief.shape[1]):
        belief[0, i] += shown
    typical = inner(belief, belief) / (n * average(belief, 0)) if model.is_local else belief[0, 0]
    white = (power.noise + (ZERO if model.is_local else remaining)) / (typical + sent)
    ridge = filled(1, correction.shape[1], white)[0]
    for i in range(len(stray)):
        ridge[i] += stray[i] * sent / (typical + sent)
    error = mix(ONE, cleaned, -ONE, forward(model, taps, modulate(model, prior_mean, AHEAD)))
    correction = solve_regularised(model, taps, spectral_gain, error, ridge, steps, correction, tolerance)
    shares = symbol_gain_and_error(model, local_gain, ridge)
    fresh, precision = extrinsic_message(prior_mean, belief, typical, modulate(model, correction, BACK), shares, sent)
    if len(memory):
        step = mix(ONE, fresh, -ONE, prior_mean)
        error = mix(ONE, cleaned, -ONE, forward(model, taps, samples))
        memory = steer(plan, layer, evidence(model, power, error, step, precision, last_step, found), link, memory)
        values = layer_values(plan, layer, variance, memory)
        last_step = step
    message = mix(values.extrapolation, fresh, ONE - values.extrapolation, earlier) if layer > 0 else fresh
    if len(link) and layer > 0:
        precision = with_bursts(fresh, found.mean, precision, values.variance * power.shortfall, values.burst)
    else:
        precision = scaled(ONE / (values.variance * power.shortfall), precision)
    precision = widen(model, message, precision, log_prior)
    mean, variances = informed_posterior(model, message, precision, log_prior)
    found = Denoised(message, precision, mean, variances)
    variance = average(variances, 0)
    prior_mean, prior_variance = damped_extrinsic(model, view, found, state, values.feedback, values.damping)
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
    pilot_numbers: Array,
    first_mean: Array,
    log_prior: Array,
    powers: Array,
    local_gain: Array,
    spectral_gain: Array,
    stray_distortion: Array,
    sent_shares: Array,
    link_evidence: Array,
    symbols: Array,
    message_mean: Array,
    message_variance: Array,
) -> None:
    for frame in range(len(received)):
        taps = active_taps(gains[frame], model.delays)
        observed = planar(received[frame])
        told = powers[frame]
        whole, half = distortion_taps(model, taps, bare[frame])
        power = Powers(told.noise, told.distortion, told.channel, told.shortfall)
        view = View(taps, power, local_gain[frame], spectral_gain[frame], stray_distortion[frame], link_evidence[frame])
        state = first_state(model, plan, first_mean[frame], told.first_variance)
        for layer in range(len(plan.logits)):
            cleaned = observed
            samples = state.correction
            known = ZERO
            coloured = layer > 0 and sent_shares.size > 0
            variance = inner(state.found.variance, sent_shares) if coloured else state.variance
            if layer > 0 or model.has_pilot or log_prior.shape[1] > 0:
                samples = modulate(model, state.found.mean, AHEAD)
                sent = mix(ONE, samples, ONE, model.pilots[pilot_numbers[frame]])
                share = layer_values(plan, layer, state.variance, state.memory).rebuilding
                if layer > 0 and share > 0:
                    sent = mix(ONE, sent, share, mix(ONE, modulate(model, state.prior_mean, AHEAD), -ONE, samples))
                known, root = known_share(sent, model.fill * variance)
                cleaned = mix(ONE, observed, -root * known, distortion(model, whole, half, scaled(ONE / root, sent)))
            if early_stop and layer > 0 and has_settled(model, view, cleaned, samples, state.variance):
                break
            surplus = ZERO
            if coloured or (layer > 0 and link_evidence.size > 0):
                surplus = max(unexplained(model, view, cleaned, samples) - variance * power.channel, ZERO)
            left = power.distortion * (ONE - known * known * known) + (surplus if coloured else ZERO)
            state = ep_layer(
                model, plan, layer, view, state, cleaned, samples, left, surplus, log_prior[frame], steps, tolerance
            )
        store(state.found.mean, symbols[frame])
        store_layer(state.found.message, state.found.precision, message_mean[frame], message_variance[frame])

"""PA-IC-MLMP and MP, one frame at a time. The steps carry the names they have in ``detectors.mlmp``."""

import numpy as np

from ftnwaft.receivers.fused.denoiser import posterior
from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.modulators import modulate, waft_adjoint_of_branches
from ftnwaft.receivers.fused.operators import (
    Taps,
    active_taps,
    distortion,
    distortion_taps,
    folded,
    forward,
)
from ftnwaft.receivers.fused.plan import Plan
from ftnwaft.receivers.fused.schedule import Denoised, evidence, layer_values, steer
from ftnwaft.receivers.fused.vectors import (
    AHEAD,
    ONE,
    ZERO,
    Real,
    average,
    compiled,
    empty,
    f32,
    filled,
    filtered,
    inlined,
    inner,
    kernel,
    mix,
    planar,
    reversed_rows,
    scaled,
    store,
    store_layer,
    unsigned,
    wrapped,
)
from ftnwaft.receivers.model.messages import MIN_PRECISION, MIN_VARIANCE

Correction = tuple[Array, Array, Array]  # real part, imaginary part and variance, each [4, N]


@compiled
def by_branch(branch_power: Array, variance: Array) -> Array:
    result, backwards, mean = empty(4, variance.shape[1]), reversed_rows(variance), average(variance, 0)
    c0, c1, c2, c3 = branch_power[0], branch_power[1], branch_power[2], branch_power[3]
    for i in range(variance.shape[1]):
        result[0, i], result[1, i] = c0 * variance[0, i], c1 * mean
        result[2, i], result[3, i] = c2 * backwards[0, i], c3 * mean
    return result


@compiled
def normalised(real: Array, imag: Array, precision: Array) -> Correction:
    for k in range(4):
        for i in range(real.shape[1]):
            variance = ONE / max(precision[k, i], f32(MIN_PRECISION))
            real[k, i], imag[k, i], precision[k, i] = real[k, i] * variance, imag[k, i] * variance, variance
    return real, imag, precision


@inlined
def update_channel_layer(taps: Taps, error: Array, noise: Real, variance_p: Array) -> Correction:
    n, reach = error.shape[1], taps.reach
    own, total, edge = wrapped(variance_p, reach, reach), filled(1, n, noise), empty(3, n)
    a, b, width = taps.real, taps.imag, n + 2 * reach
    for d in range(len(taps.delays)):
        shift = reach - taps.delays[d]
        for i in range(n):
            j = unsigned(shift + i)
            total[0, i] += (a[d, i] * a[d, i] + b[d, i] * b[d, i]) * (own[0, j] + own[1, j] + own[2, j] + own[3, j])
    real, imag, precision = filled(4, width, ZERO), filled(4, width, ZERO), filled(4, width, ZERO)
    for d in range(len(taps.delays)):
        shift = reach - taps.delays[d]
        for i in range(n):
            edge[0, i] = a[d, i] * error[0, i] + b[d, i] * error[1, i]
            edge[1, i] = a[d, i] * error[1, i] - b[d, i] * error[0, i]
            edge[2, i] = a[d, i] * a[d, i] + b[d, i] * b[d, i]
        for k in range(4):
            for i in range(n):
                j = unsigned(shift + i)
                weight = ONE / max(total[0, i] - edge[2, i] * own[k, j], noise)
                real[k, j] += edge[0, i] * weight
                imag[k, j] += edge[1, i] * weight
                precision[k, j] += edge[2, i] * weight
    return normalised(folded(real, reach), folded(imag, reach), folded(precision, reach))


@inlined
def update_ftn_layer(model: Model, correction_p: Correction, variance_z: Array, variance_p: Array) -> Correction:
    n, reach = variance_z.shape[1], model.isi_centre
    error_re, error_im = wrapped(correction_p[0], reach, reach), wrapped(correction_p[1], reach, reach)
    noise = correction_p[2]
    total = wrapped(mix(ONE, noise, ONE, variance_p), reach, reach)
    real, imag, precision = filled(4, n, ZERO), filled(4, n, ZERO), filled(4, n, ZERO)
    for k in range(4):
        least = noise[k, 0]
        for i in range(n):
            least = min(least, noise[k, i])
        for tap in range(2 * reach + 1):
            gain = model.isi[tap]
            for i in range(n):
                j = unsigned(tap + i)
                weight = gain / max(total[k, j] - gain * gain * variance_z[k, i], least)
                real[k, i] += weight * error_re[k, j]
                imag[k, i] += weight * error_im[k, j]
                precision[k, i] += weight * gain
    return normalised(real, imag, precision)


@inlined
def fuse_branches(model: Model, correction_z: Correction) -> tuple[Array, Array]:
    """The fused correction, and its precision."""
    real, imag, variance = correction_z
    n, branch_power = real.shape[1], model.branch_power
    weights = empty(4, n)
    for k in range(4):
        odd, flat = k % 2 == 1, average(variance, k)
        for i in range(n):
            weights[k, i] = ONE / (flat if odd else variance[k, i])
            real[k, i] *= weights[k, i]
            imag[k, i] *= weights[k, i]
    fused, backwards, precision = waft_adjoint_of_branches(model, real, imag), reversed_rows(weights), empty(1, n)
    c0, c2, odd_part = (
        branch_power[0],
        branch_power[2],
        branch_power[1] * weights[1, 0] + branch_power[3] * weights[3, 0],
    )
    for i in range(n):
        precision[0, i] = max(c0 * weights[0, i] + c2 * backwards[2, i] + odd_part, f32(MIN_PRECISION))
    for row in range(2):
        for i in range(n):
            fused[row, i] /= precision[0, i]
    return fused, precision


@inlined
def pass_messages(model: Model, taps: Taps, error: Array, noise: Real, variance: Array) -> tuple[Array, Array]:
    variance_p = by_branch(model.branch_power, filtered(variance, model.isi_power, model.isi_centre))
    correction_p = update_channel_layer(taps, error, noise, variance_p)
    variance_z = by_branch(model.branch_power, variance)
    return fuse_branches(model, update_ftn_layer(model, correction_p, variance_z, variance_p))


@kernel
def run_frames(
    model: Model,
    plan: Plan,
    cancels: bool,
    received: Array,
    gains: Array,
    bare: Array,
    powers: Array,
    symbols: Array,
    message_mean: Array,
    message_variance: Array,
) -> None:
    n, controlled = received.shape[1], len(plan.read) > 0
    for frame in range(len(received)):
        taps, observed = active_taps(gains[frame], model.delays), planar(received[frame])
        whole, half = distortion_taps(model, taps, bare[frame])
        mean, variance, memory = filled(2, n, ZERO), filled(1, n, ONE), np.zeros(len(plan.read), np.float32)
        move, found = mean, Denoised(mean, variance, mean, variance)
        for layer in range(len(plan.logits)):
            values = layer_values(plan, layer, ONE, memory)
            samples, noise = modulate(model, mean, AHEAD), powers[frame].disturbance
            error = mix(ONE, observed, -ONE, forward(model, taps, samples))
            if cancels and (layer > 0 or model.has_pilot):
                rebuilt = distortion(model, whole, half, mix(ONE, samples, ONE, model.pilot))
                error = mix(ONE, error, -ONE, rebuilt)
                noise += values.residual * inner(rebuilt, rebuilt) / f32(n)
            step, precision = pass_messages(
                model, taps, error, noise, scaled(values.prior, variance) if controlled else variance
            )
            if controlled:
                memory = steer(plan, layer, evidence(model, powers[frame], error, step, precision, move, found), memory)
                values = layer_values(plan, layer, ONE, memory)
                move = mix(values.step, step, values.momentum, move)
                spread = values.spread * inner(step, step) / f32(n) + f32(MIN_VARIANCE)
                for i in range(n):
                    precision[0, i] = ONE / (values.variance / precision[0, i] + spread)
            else:
                move, precision = step, scaled(ONE / values.variance, precision)
            message = mix(ONE, mean, ONE, move)
            fresh, fresh_variance = posterior(model, message, precision)
            found = Denoised(message, precision, fresh, fresh_variance)
            mean = mix(values.damping, fresh, ONE - values.damping, mean)
            variance = mix(values.damping, fresh_variance, ONE - values.damping, variance)
        store(mean, symbols[frame])
        store_layer(found.message, found.precision, message_mean[frame], message_variance[frame])

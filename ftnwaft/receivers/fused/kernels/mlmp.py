"""PA-IC-MLMP and MP, one frame at a time. The steps carry the names they have in ``receivers.mlmp``."""

import numpy as np

from ftnwaft.numerics.jit import compiled, inlined, kernel
from ftnwaft.receivers.fused.host.model import Array, Model, Record
from ftnwaft.receivers.fused.host.plan import Plan, Values
from ftnwaft.receivers.fused.kernels.denoiser import informed_posterior
from ftnwaft.receivers.fused.kernels.early_stop import beyond_noise, is_certain
from ftnwaft.receivers.fused.kernels.equaliser import equaliser_ridge, match_symbols
from ftnwaft.receivers.fused.kernels.modulators import between_runs, modulate, waft_adjoint_of_branches, without_runs
from ftnwaft.receivers.fused.kernels.operators import (
    Taps,
    active_taps,
    distortion,
    distortion_taps,
    folded,
    forward,
)
from ftnwaft.receivers.fused.kernels.schedule import Denoised, evidence, layer_values, steer
from ftnwaft.receivers.fused.kernels.vectors import (
    AHEAD,
    ONE,
    ZERO,
    Real,
    average,
    empty,
    f32,
    filled,
    filtered,
    inner,
    mix,
    neighbourhood,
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
    result = empty(4, variance.shape[1])
    backwards = reversed_rows(variance)
    mean = average(variance, 0)
    c0 = branch_power[0]
    c1 = branch_power[1]
    c2 = branch_power[2]
    c3 = branch_power[3]
    for i in range(variance.shape[1]):
        result[0, i] = c0 * variance[0, i]
        result[1, i] = c1 * mean
        result[2, i] = c2 * backwards[0, i]
        result[3, i] = c3 * mean
    return result


@compiled
def normalised(real: Array, imag: Array, precision: Array) -> Correction:
    for k in range(4):
        for i in range(real.shape[1]):
            variance = ONE / max(precision[k, i], f32(MIN_PRECISION))
            real[k, i] = real[k, i] * variance
            imag[k, i] = imag[k, i] * variance
            precision[k, i] = variance
    return real, imag, precision


@inlined
def update_channel_layer(taps: Taps, error: Array, noise: Real, variance_p: Array) -> Correction:
    n = error.shape[1]
    reach = taps.reach
    own = wrapped(variance_p, reach, reach)
    total = filled(1, n, noise)
    edge = empty(3, n)
    a = taps.real
    b = taps.imag
    width = n + 2 * reach
    for d in range(len(taps.delays)):
        shift = reach - taps.delays[d]
        for i in range(n):
            j = unsigned(shift + i)
            total[0, i] += (a[d, i] * a[d, i] + b[d, i] * b[d, i]) * (own[0, j] + own[1, j] + own[2, j] + own[3, j])
    real = filled(4, width, ZERO)
    imag = filled(4, width, ZERO)
    precision = filled(4, width, ZERO)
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
    n = variance_z.shape[1]
    reach = model.isi_centre
    error_re, error_im = wrapped(correction_p[0], reach, reach), wrapped(correction_p[1], reach, reach)
    noise = correction_p[2]
    total = wrapped(mix(ONE, noise, ONE, variance_p), reach, reach)
    real = filled(4, n, ZERO)
    imag = filled(4, n, ZERO)
    precision = filled(4, n, ZERO)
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
    n = real.shape[1]
    branch_power = model.branch_power
    weights = empty(4, n)
    for k in range(4):
        odd = k % 2 == 1
        flat = average(variance, k)
        for i in range(n):
            weights[k, i] = ONE / (flat if odd else variance[k, i])
            real[k, i] *= weights[k, i]
            imag[k, i] *= weights[k, i]
    fused = waft_adjoint_of_branches(model, real, imag)
    backwards = reversed_rows(weights)
    precision = empty(1, n)
    c0 = branch_power[0]
    c2 = branch_power[2]
    odd_part = branch_power[1] * weights[1, 0] + branch_power[3] * weights[3, 0]
    for i in range(n):
        precision[0, i] = max(c0 * weights[0, i] + c2 * backwards[2, i] + odd_part, f32(MIN_PRECISION))
    for row in range(2):
        for i in range(n):
            fused[row, i] /= precision[0, i]
    return fused, precision


@inlined
def pass_messages(model: Model, taps: Taps, error: Array, noise: Real, variance: Array) -> tuple[Array, Array]:
    variance_z = between_runs(model, by_branch(model.branch_power, variance))
    if len(model.data_places):
        variance_p = filtered(variance_z, model.isi_power, model.isi_centre)
    else:
        variance_p = by_branch(model.branch_power, filtered(variance, model.isi_power, model.isi_centre))
    correction_p = update_channel_layer(taps, error, noise, variance_p)
    real, imag, spread = update_ftn_layer(model, correction_p, variance_z, variance_p)
    return fuse_branches(model, (without_runs(model, real), without_runs(model, imag), without_runs(model, spread)))


@inlined
def equalised_step(
    model: Model,
    taps: Taps,
    powers: Record,
    bin_gain: Array,
    error: Array,
    noise: Real,
    variance: Real,
    values: Values,
    plain: tuple[Array, Array],
) -> Array:
    """The ``plain`` step with its equalised share. Its precision changes in place."""
    (step, precision) = plain
    share = values.equalised
    ridge = equaliser_ridge(powers, error, noise, variance, values.ridge)
    equalised, spread = match_symbols(model, taps, bin_gain, powers, error, noise, values.prior * variance, ridge)
    for i in range(step.shape[1]):
        precision[0, i] = ONE / ((ONE - share) / precision[0, i] + share * spread)
    return mix(ONE - share, step, share, equalised)


@compiled
def steered_precision(step: Array, precision: Array, values: Values) -> Array:
    n = step.shape[1]
    energy, result = empty(1, n), empty(1, n)
    for i in range(n):
        energy[0, i] = step[0, i] * step[0, i] + step[1, i] * step[1, i]
    spread = values.spread * average(energy, 0) + f32(MIN_VARIANCE)
    nearby = neighbourhood(energy)
    for i in range(n):
        result[0, i] = ONE / (values.variance / precision[0, i] + spread + values.burst * nearby[0, i])
    return result


@kernel
def run_frames(
    model: Model,
    plan: Plan,
    cancels: bool,
    early_stop: bool,
    received: Array,
    gains: Array,
    bare: Array,
    pilot_numbers: Array,
    first_mean: Array,
    log_prior: Array,
    powers: Array,
    bin_gain: Array,
    link_evidence: Array,
    symbols: Array,
    message_mean: Array,
    message_variance: Array,
) -> None:
    """``bin_gain`` and ``link_evidence`` are empty without an equaliser."""
    n = first_mean.shape[1]
    controlled = len(plan.write) > 0
    for frame in range(len(received)):
        taps = active_taps(gains[frame], model.delays)
        observed = planar(received[frame])
        told = powers[frame]
        whole, half = distortion_taps(model, taps, bare[frame])
        mean = planar(first_mean[frame])
        variance = filled(1, n, told.first_variance)
        move = filled(2, n, ZERO)
        memory = np.zeros(len(plan.write), np.float32)
        found = Denoised(mean, filled(1, n, ONE / told.first_variance), mean, variance)
        for layer in range(len(plan.logits)):
            values = layer_values(plan, layer, ONE, memory)
            samples = modulate(model, mean, AHEAD)
            noise = told.disturbance
            error = mix(ONE, observed, -ONE, forward(model, taps, samples))
            if cancels and (layer > 0 or model.has_pilot or log_prior.shape[1] > 0):
                rebuilt = distortion(model, whole, half, mix(ONE, samples, ONE, model.pilots[pilot_numbers[frame]]))
                error = mix(ONE, error, -ONE, rebuilt)
                noise += values.residual * inner(rebuilt, rebuilt) / f32(model.n)
            certain = early_stop and layer > 0 and is_certain(model, average(found.variance, 0))
            if certain and beyond_noise(model, error, told.noise) < 0:
                break
            step, precision = pass_messages(
                model, taps, error, noise, scaled(values.prior, variance) if controlled else variance
            )
            if bin_gain.shape[1]:
                plain = (step, precision)
                pooled = average(variance, 0)
                step = equalised_step(model, taps, told, bin_gain[frame], error, noise, pooled, values, plain)
            if controlled:
                seen = evidence(model, told, error, step, precision, move, found)
                memory = steer(plan, layer, seen, link_evidence[frame], memory)
                values = layer_values(plan, layer, ONE, memory)
                move = mix(values.step, step, values.momentum, move)
                precision = steered_precision(step, precision, values)
            else:
                move = step
                precision = scaled(ONE / values.variance, precision)
            message = mix(ONE, mean, ONE, move)
            fresh, fresh_variance = informed_posterior(model, message, precision, log_prior[frame])
            found = Denoised(message, precision, fresh, fresh_variance)
            mean = mix(values.damping, fresh, ONE - values.damping, mean)
            variance = mix(values.damping, fresh_variance, ONE - values.damping, variance)
        store(mean, symbols[frame])
        store_layer(found.message, found.precision, message_mean[frame], message_variance[frame])

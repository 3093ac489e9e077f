"""The operators of :class:`Observation` and the QAM denoiser, for one frame."""

from typing import NamedTuple

import numpy as np
from rocket_fft import c2c

from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    add_filtered,
    compiled,
    empty,
    f32,
    filled,
    filtered,
    inner,
    mix,
    reversed_rows,
    unsigned,
    wrapped,
)
from ftnwaft.receivers.least_squares import TINY
from ftnwaft.receivers.projection import MIN_PRECISION


class Taps(NamedTuple):
    """The taps that one frame really has. Row d is at delays[d]; no delay exceeds ``reach`` in size."""

    real: Array
    imag: Array
    delays: Array
    reach: int


@compiled
def active_taps(gains: Array, delays: Array) -> Taps:
    count, n = 0, gains.shape[1]
    real, imag, kept = empty(len(delays), n), empty(len(delays), n), np.empty(len(delays), np.int64)
    reach = np.int64(0)
    for d in range(len(delays)):
        size = ZERO
        for i in range(n):
            real[count, i], imag[count, i] = gains[d, i].real, gains[d, i].imag
            size += abs(gains[d, i].real) + abs(gains[d, i].imag)
        if size > 0:
            kept[count], reach = delays[d], max(reach, abs(delays[d]))
            count += 1
    return Taps(real, imag, kept[:count], reach)  # type: ignore[arg-type]


@compiled
def folded(padded: Array, reach: int) -> Array:
    """The adjoint of ``wrapped(x, reach, reach)``."""
    n = padded.shape[1] - 2 * reach
    result = empty(len(padded), n)
    for row in range(len(padded)):
        for i in range(n):
            result[row, i] = padded[row, unsigned(reach + i)]
        for i in range(reach):
            result[row, n - reach + i] += padded[row, i]
            result[row, i] += padded[row, reach + n + i]
    return result


@compiled
def channel_forward(taps: Taps, x: Array) -> Array:
    padded, y = wrapped(x, taps.reach, taps.reach), filled(2, x.shape[1], ZERO)
    real, imag = taps.real, taps.imag
    for d in range(len(taps.delays)):
        shift = taps.reach - taps.delays[d]
        for i in range(x.shape[1]):
            a, b, re, im = real[d, i], imag[d, i], padded[0, unsigned(shift + i)], padded[1, unsigned(shift + i)]
            y[0, i] += a * re - b * im
            y[1, i] += a * im + b * re
    return y


@compiled
def channel_adjoint(taps: Taps, y: Array) -> Array:
    padded = filled(2, y.shape[1] + 2 * taps.reach, ZERO)
    real, imag = taps.real, taps.imag
    for d in range(len(taps.delays)):
        shift = taps.reach - taps.delays[d]
        for i in range(y.shape[1]):
            a, b, re, im = real[d, i], imag[d, i], y[0, i], y[1, i]
            padded[0, unsigned(shift + i)] += a * re + b * im
            padded[1, unsigned(shift + i)] += a * im - b * re
    return folded(padded, taps.reach)


@compiled
def forward(model: Model, taps: Taps, samples: Array) -> Array:
    """H·G·s."""
    return channel_forward(taps, filtered(samples, model.isi, model.isi_centre))


@compiled
def adjoint(model: Model, taps: Taps, samples: Array) -> Array:
    """Gᴴ·Hᴴ·y."""
    return filtered(channel_adjoint(taps, samples), model.isi, model.isi_centre)


@compiled
def _chirped(chirp: Array, x: Array) -> Array:
    result = np.empty(len(chirp), np.complex64)
    for i in range(len(chirp)):
        result[i] = chirp[i] * complex(x[0, i], x[1, i])
    return result


@compiled
def _unchirped(chirp: Array, x: Array) -> Array:
    result = empty(2, len(chirp))
    for i in range(len(chirp)):
        value = chirp[i].conjugate() * x[i]
        result[0, i], result[1, i] = value.real, value.imag
    return result


@compiled
def _add_with_reversed(total: Array, a: Real, x: Array, b: Real, y: Array) -> None:
    """total += a·x + b·F²y."""
    n = len(x)
    total[0] += a * x[0] + b * y[0]
    for i in range(1, n):
        total[unsigned(i)] += a * x[unsigned(i)] + b * y[unsigned(n - i)]


@compiled
def _sum_of_branches(chirp: Array, w: Array, z0: Array, z1: Array, z2: Array, z3: Array, ahead: bool) -> Array:
    """Λᴴ·Σ w_k·Fᵏ·z_k, with Fᴴ in place of F unless ``ahead``."""
    odd, total, axes = np.zeros(len(chirp), np.complex64), np.empty(len(chirp), np.complex64), np.zeros(1, np.int64)
    _add_with_reversed(odd, w[1], z1, w[3], z3)
    c2c(odd, total, axes, ahead, len(chirp) ** -0.5, 1)
    _add_with_reversed(total, w[0], z0, w[2], z2)
    return _unchirped(chirp, total)


@compiled
def _conjugates(weights: Array) -> Array:
    result = np.empty(4, np.complex64)
    for k in range(4):
        result[k] = weights[k].conjugate()
    return result


@compiled
def waft(model: Model, x: Array, ahead: bool) -> Array:
    """W·x, or Wᴴ·x unless ``ahead``."""
    z = _chirped(model.chirp, x)
    return _sum_of_branches(model.chirp, model.weights if ahead else _conjugates(model.weights), z, z, z, z, ahead)


@compiled
def waft_adjoint_of_branches(model: Model, real: Array, imag: Array) -> Array:
    """Σ B_kᴴ·z_k for the parts ``[4, N]`` of the z_k."""
    chirp = model.chirp
    z = np.empty((4, len(chirp)), np.complex64)
    for k in range(4):
        for i in range(len(chirp)):
            z[k, i] = chirp[i] * complex(real[k, i], imag[k, i])
    return _sum_of_branches(chirp, _conjugates(model.weights), z[0], z[1], z[2], z[3], BACK)


@compiled
def distortion(model: Model, taps: Taps, samples: Array) -> Array:
    """d_eq, one phase of the oversampled waveform at a time."""
    n, table = samples.shape[1], model.distortion_table
    steps = f32(table.shape[1] - 2)
    total, excess = filled(2, n, ZERO), filled(2, n, ZERO)
    cell, fraction = np.empty(n, np.uint32), empty(1, n)
    for phase in range(len(model.transmit)):
        x = filtered(samples, model.transmit[phase], model.pulse_centre)
        for i in range(n):
            amplitude = np.sqrt(x[0, i] * x[0, i] + x[1, i] * x[1, i])
            place = steps * amplitude / (ONE + amplitude)
            whole = np.floor(place)
            cell[i], fraction[0, i] = np.int32(whole), place - whole
        for part in range(len(table)):
            for i in range(n):
                j = min(unsigned(cell[i]), unsigned(table.shape[1] - 2))  # NaN must not read outside
                excess[part, i] = table[part, j] + fraction[0, i] * (table[part, j + unsigned(1)] - table[part, j])
        for i in range(n):
            re, im = x[0, i], x[1, i]
            x[0, i], x[1, i] = re * excess[0, i] - im * excess[1, i], im * excess[0, i] + re * excess[1, i]
        add_filtered(total, x, model.receive[phase], model.pulse_centre)
    return channel_forward(taps, total)


@compiled
def _exp_of_negative(x: Real) -> Real:
    """exp(−x) as a power of a short series: a call of the real one would stop the loop from vectorising."""
    t = min(x, f32(32)) * f32(-1 / 64)
    high = f32(1 / 24) + t * (f32(1 / 120) + t * (f32(1 / 720) + t * f32(1 / 5040)))
    value = ONE + t * (ONE + t * (f32(1 / 2) + t * (f32(1 / 6) + t * high)))
    for _ in range(6):
        value *= value
    return value


@compiled
def posterior(model: Model, mean: Array, precision: Array) -> tuple[Array, Array]:
    """A symbol's mean ``[2, N]`` and variance ``[1, N]``, given a message of that mean and precision."""
    n, half, top = mean.shape[1], model.half_spacing, f32(model.levels - 1)
    means, variance, nearest = empty(2, n), filled(1, n, ZERO), empty(1, n)
    for axis in range(2):
        for i in range(n):
            odd = f32(2) * np.floor(mean[axis, i] / (half + half)) + ONE
            nearest[0, i] = half * min(max(odd, -top), top)
        # Moments about the nearest level neither overflow nor cancel.
        mass, first, second = filled(1, n, ZERO), filled(1, n, ZERO), filled(1, n, ZERO)
        for index in range(model.levels):
            level = half * (f32(2 * index) - top)
            for i in range(n):
                gap = level - nearest[0, i]
                exponent = gap * (level + nearest[0, i] - f32(2) * mean[axis, i]) * precision[0, i]
                weight = _exp_of_negative(max(exponent, ZERO))
                mass[0, i] += weight
                first[0, i] += weight * gap
                second[0, i] += weight * gap * gap
        for i in range(n):
            shift = first[0, i] / mass[0, i]
            means[axis, i] = nearest[0, i] + shift
            variance[0, i] += max(second[0, i] / mass[0, i] - shift * shift, ZERO)
    return means, variance


@compiled
def _transformed(signal: Array, gains: Array, ahead: bool) -> Array:
    """The unitary DFT of a signal, then times real ``gains``; or, unless ``ahead``, the adjoint of that."""
    n = signal.shape[1]
    buffer, result = np.empty(n, np.complex64), empty(2, n)
    for i in range(n):
        gain = ONE if ahead else gains[i]
        buffer[i] = complex(gain * signal[0, i], gain * signal[1, i])
    c2c(buffer, buffer, np.zeros(1, np.int64), ahead, 1 / np.sqrt(n), 1)
    for i in range(n):
        gain = gains[i] if ahead else ONE
        result[0, i], result[1, i] = gain * buffer[i].real, gain * buffer[i].imag
    return result


@compiled
def solve_regularised(
    model: Model, taps: Taps, spectral_gain: Array, error: Array, ridge: Real, steps: int, start: Array, tolerance: Real
) -> Array:
    """Preconditioned conjugate gradients in the DFT domain, as in ``least_squares``."""
    n, response = error.shape[1], model.isi_response
    flat, preconditioner = filled(1, n, ONE)[0], empty(1, n)[0]
    for i in range(n):
        preconditioner[i] = ONE / (spectral_gain[i] + ridge)
    first = mix(ONE, adjoint(model, taps, mix(ONE, error, -ONE, forward(model, taps, start))), -ridge, start)
    solution, residual, direction = filled(2, n, ZERO), _transformed(first, flat, AHEAD), filled(2, n, ZERO)
    previous, target = ONE, ZERO
    for step in range(steps):
        energy = ZERO
        for i in range(n):
            energy += preconditioner[i] * (residual[0, i] * residual[0, i] + residual[1, i] * residual[1, i])
        target = tolerance * tolerance * energy if step == 0 else target
        if energy <= target:
            break
        turn, previous = energy / (previous + f32(TINY)), energy
        for row in range(2):
            for i in range(n):
                direction[row, i] = preconditioner[i] * residual[row, i] + turn * direction[row, i]
        echo = channel_adjoint(taps, channel_forward(taps, _transformed(direction, response, BACK)))
        image = _transformed(echo, response, AHEAD)
        length = energy / (inner(direction, image) + ridge * inner(direction, direction) + f32(TINY))
        for row in range(2):
            for i in range(n):
                solution[row, i] += length * direction[row, i]
                residual[row, i] -= length * (image[row, i] + ridge * direction[row, i])
    return mix(ONE, start, ONE, _transformed(solution, flat, BACK))


@compiled
def symbol_gain_and_error(model: Model, local_gain: Array, ridge: Real) -> Array:
    """μ and 1 − μ as the rows of ``[2, N]``, as in ``least_squares``."""
    n, (times, frequencies) = len(model.chirp), local_gain.shape
    local, overall = empty(2, n), filled(2, 1, ZERO)
    for time in range(times):
        gain, error = ZERO, ZERO
        for i in range(frequencies):
            inverse = ONE / (local_gain[time, i] + ridge)
            gain += local_gain[time, i] * inverse
            error += ridge * inverse
        overall[0, 0] += gain / f32(times)
        overall[1, 0] += error / f32(times)
        for i in range((time * n + times - 1) // times, ((time + 1) * n + times - 1) // times):
            local[0, unsigned(i)], local[1, unsigned(i)] = gain, error
    c = model.branch_power
    shares = mix(c[0] / f32(frequencies), local, c[2] / f32(frequencies), reversed_rows(local))
    swept = (c[1] + c[3]) / f32(frequencies)
    swept_gain, swept_error = swept * overall[0, 0], swept * overall[1, 0]
    for i in range(n):
        shares[0, i], shares[1, i] = max(shares[0, i] + swept_gain, f32(MIN_PRECISION)), shares[1, i] + swept_error
    return shares

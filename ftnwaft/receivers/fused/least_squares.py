"""The regularised least-squares step, for one frame."""

import numpy as np
from rocket_fft import c2c

from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.operators import Taps, adjoint, channel_adjoint, channel_forward, forward
from ftnwaft.receivers.fused.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    compiled,
    empty,
    f32,
    filled,
    inner,
    mix,
    reversed_rows,
    unsigned,
)
from ftnwaft.receivers.model.least_squares import TINY
from ftnwaft.receivers.model.messages import MIN_PRECISION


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

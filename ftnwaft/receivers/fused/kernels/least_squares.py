"""The regularised least-squares step, for one frame."""

import numpy as np
from rocket_fft import c2c

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.kernels.modulators import data_part
from ftnwaft.receivers.fused.kernels.operators import Taps, adjoint, channel_adjoint, channel_forward, forward
from ftnwaft.receivers.fused.kernels.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    empty,
    f32,
    filled,
    inner,
    mix,
    unsigned,
)
from ftnwaft.receivers.model.least_squares import TINY
from ftnwaft.receivers.model.messages import MIN_PRECISION
from ftnwaft.receivers.model.observation import EMPTY_BIN


@compiled
def transformed(signal: Array, gains: Array, size: int, ahead: bool) -> Array:
    """The unitary DFT of each block, then times real ``gains``; or, unless ``ahead``, the adjoint of that."""
    n = signal.shape[1]
    buffer = np.empty(n, np.complex64)
    result = empty(2, n)
    for i in range(n):
        gain = ONE if ahead else gains[i]
        buffer[i] = complex(gain * signal[0, i], gain * signal[1, i])
    for first in range(0, n, size):  # as rows of one array, the transform takes twice as long
        block = buffer[first : first + size]
        c2c(block, block, np.zeros(1, np.int64), ahead, 1 / np.sqrt(size), 1)
    for i in range(n):
        gain = gains[i] if ahead else ONE
        result[0, i], result[1, i] = gain * buffer[i].real, gain * buffer[i].imag
    return result


@compiled
def _normal_on_data(model: Model, taps: Taps, spectral_gain: Array, samples: Array) -> Array:
    """``DataModel.inner_normal``."""
    data = data_part(model, samples)
    gain = empty(1, model.n)[0]
    for i in range(model.n):
        gain[i] = spectral_gain[i] if spectral_gain[i] < f32(EMPTY_BIN) else ZERO
    spectrum = transformed(mix(ONE, samples, -ONE, data), gain, model.block, AHEAD)
    rest = transformed(spectrum, filled(1, model.n, ONE)[0], model.block, BACK)
    echo = adjoint(model, taps, forward(model, taps, data))
    return mix(ONE, rest, ONE, data_part(model, mix(ONE, echo, -ONE, rest)))


@compiled
def solve_regularised(
    model: Model,
    taps: Taps,
    spectral_gain: Array,
    error: Array,
    ridge: Array,
    steps: int,
    start: Array,
    tolerance: Real,
) -> Array:
    """Preconditioned conjugate gradients in the DFT domain, as in ``least_squares``, with a ``ridge`` for each bin."""
    n = start.shape[1]
    response = model.isi_response
    size = model.block
    flat = filled(1, n, ONE)[0]
    preconditioner = empty(1, n)[0]
    for i in range(n):
        preconditioner[i] = ONE / (spectral_gain[i] + ridge[i])
    reserved = model.has_pilot_cells
    matched = adjoint(
        model, taps, mix(ONE, error, -ONE, forward(model, taps, data_part(model, start) if reserved else start))
    )
    matched = data_part(model, matched) if reserved else matched
    if model.is_local:
        residual = mix(ONE, transformed(matched, flat, size, AHEAD), -ONE, transformed(start, ridge, size, AHEAD))
    else:  # the ridge is the same in every bin, which saves a transform
        residual = transformed(mix(ONE, matched, -ridge[0], start), flat, size, AHEAD)
    solution, direction = filled(2, n, ZERO), filled(2, n, ZERO)
    previous = ONE
    target = ZERO
    for step in range(steps):
        energy = ZERO
        for i in range(n):
            energy += preconditioner[i] * (residual[0, i] * residual[0, i] + residual[1, i] * residual[1, i])
        target = tolerance * tolerance * energy if step == 0 else target
        if energy <= target:
            break
        turn = energy / (previous + f32(TINY))
        previous = energy
        for row in range(2):
            for i in range(n):
                direction[row, i] = preconditioner[i] * residual[row, i] + turn * direction[row, i]
        if reserved:
            echo = _normal_on_data(model, taps, spectral_gain, transformed(direction, flat, size, BACK))
        elif len(model.source):
            echo = adjoint(model, taps, forward(model, taps, transformed(direction, flat, size, BACK)))
        else:
            echo = channel_adjoint(model, taps, channel_forward(taps, transformed(direction, response, size, BACK)))
        image = transformed(echo, flat if reserved or len(model.source) else response, size, AHEAD)
        for row in range(2):
            for i in range(n):
                image[row, i] += ridge[i] * direction[row, i]
        length = energy / (inner(direction, image) + f32(TINY))
        for row in range(2):
            for i in range(n):
                solution[row, i] += length * direction[row, i]
                residual[row, i] -= length * image[row, i]
    return mix(ONE, start, ONE, transformed(solution, flat, size, BACK))


@compiled
def symbol_gain_and_error(model: Model, local_gain: Array, ridges: Array) -> Array:
    """μ and 1 − μ as the rows of ``[2, symbols]``. A local footprint adds a row with the ``interference``."""
    (times, frequencies) = local_gain.shape
    count = model.places.shape[1]
    rows = 2 + model.is_local
    columns = frequencies if model.is_local else 1
    local = empty(rows, times * columns)
    shares = filled(rows, count, ZERO)
    for time in range(times):
        if model.is_local:
            for i in range(frequencies):
                place = unsigned(time * columns + i)
                ridge = ridges[unsigned(model.cell_bins[time, i])]
                inverse = ONE / (local_gain[time, i] + ridge)
                gain = local_gain[time, i] * inverse
                error = ridge * inverse
                local[0, place] = gain
                local[1, place] = error
                local[2, place] = gain * error
            continue
        gain = ZERO
        error = ZERO
        ridge = ridges[0]
        for i in range(frequencies):
            inverse = ONE / (local_gain[time, i] + ridge)
            gain += local_gain[time, i] * inverse
            error += ridge * inverse
        local[0, time] = gain
        local[1, time] = error
    for region, share in enumerate(model.shares):
        sums = _cell_sums(local, times, model.cells[region, 0], model.cells[region, 1])
        weight = share * f32(sums.shape[1] / (times * frequencies))
        for row in range(rows):
            for i in range(count):
                shares[row, i] += weight * sums[row, unsigned(model.places[region, i])]
    for i in range(count):
        shares[0, i] = max(shares[0, i], f32(MIN_PRECISION))
    for i in range(count if model.is_local else 0):
        shares[2, i] = max(shares[1, i] - shares[2, i] / shares[0, i], ZERO) / shares[0, i]
    return shares


@compiled
def _cell_sums(values: Array, times: int, along_time: int, along_frequency: int) -> Array:
    columns = values.shape[1] // times
    by_column, sums = (
        filled(len(values), along_time * columns, ZERO),
        filled(len(values), along_time * along_frequency, ZERO),
    )
    for row in range(len(values)):
        for time in range(times):
            first = time * along_time // times * columns
            for i in range(columns):
                by_column[row, unsigned(first + i)] += values[row, unsigned(time * columns + i)]
        width = columns // along_frequency
        for cell in range(sums.shape[1]):
            for i in range(width):
                sums[row, cell] += by_column[row, unsigned(cell * width + i)]
    return sums

"""``estimation.tiles`` for one frame. Tiles are flat: a signal ``[2, times·frequencies]``, or one row of that."""

import numpy as np
from rocket_fft import c2c

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.grid import Grid
from ftnwaft.receivers.fused.host.model import Array
from ftnwaft.receivers.fused.kernels.vectors import AHEAD, BACK, ZERO, Real, empty, filled, inner, unsigned


@compiled
def split(grid: Grid, signal: Array) -> Array:
    n = signal.shape[1]
    size = len(grid.window)
    buffer = np.zeros((grid.samples.shape[1] // size, size), np.complex64)
    for time in range(len(buffer)):
        first = (time - 1) * size // 2
        for i in range(max(0, -first), min(size, n - first)):
            j = unsigned(first + i)
            k = unsigned(i)
            buffer[time, k] = complex(grid.window[k] * signal[0, j], grid.window[k] * signal[1, j])
    c2c(buffer, buffer, np.ones(1, np.int64), AHEAD, size**-0.5, 1)
    tiles = empty(2, buffer.size)
    for i, value in enumerate(buffer.reshape(buffer.size)):
        tiles[0, i] = value.real
        tiles[1, i] = value.imag
    return tiles


@compiled
def join(grid: Grid, weights: Array, tiles: Array, n: int) -> Array:
    """Of the tiles times their ``weights``."""
    size = len(grid.window)
    line = np.empty(tiles.shape[1], np.complex64)
    for i in range(len(line)):
        line[i] = complex(weights[0, i] * tiles[0, i], weights[0, i] * tiles[1, i])
    buffer = line.reshape(len(line) // size, size)
    signal = filled(2, n, ZERO)
    c2c(buffer, buffer, np.ones(1, np.int64), BACK, size**-0.5, 1)
    for time in range(len(buffer)):
        first = (time - 1) * size // 2
        for i in range(max(0, -first), min(size, n - first)):
            j = unsigned(first + i)
            k = unsigned(i)
            signal[0, j] += grid.window[k] * buffer[time, k].real
            signal[1, j] += grid.window[k] * buffer[time, k].imag
    return signal


@compiled
def total(grid: Grid, values: Array) -> Real:
    return inner(grid.samples, values)


@compiled
def power(signal: Array) -> Array:
    result = empty(1, signal.shape[1])
    for i in range(signal.shape[1]):
        result[0, i] = signal[0, i] * signal[0, i] + signal[1, i] * signal[1, i]
    return result


@compiled
def times(weights: Array, signal: Array) -> Array:
    """Each row of ``signal`` times the real ``weights`` ``[1, N]``."""
    result = empty(len(signal), signal.shape[1])
    for row in range(len(signal)):
        for i in range(signal.shape[1]):
            result[row, i] = weights[0, i] * signal[row, i]
    return result

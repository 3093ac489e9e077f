"""Loops that the compiler turns into SIMD code.

A complex signal is a float32 array ``[2, N]``: real parts, then imaginary parts. Indices with an offset are
unsigned, since Numba's check for negative indices would stop a loop from being vectorised.
"""

from typing import Any, cast

import numpy as np

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import GROUP, Array
from ftnwaft.receivers.model.messages import NEIGHBOURS

Real = Any  # a float32 inside compiled code

f32 = np.float32
unsigned = np.uint64
ZERO = f32(0)
ONE = f32(1)
# Not literals: Numba would compile a function once for each.
AHEAD = cast(bool, np.True_)
BACK = cast(bool, np.False_)


@compiled
def empty(rows: int, n: int) -> Array:
    return np.empty((rows, n), np.float32)


@compiled
def filled(rows: int, n: int, value: Real) -> Array:
    result = empty(rows, n)
    for row in range(rows):
        for i in range(n):
            result[row, i] = value
    return result


@compiled
def planar(samples: Array) -> Array:
    result = empty(2, len(samples))
    for i in range(len(samples)):
        result[0, i] = samples[i].real
        result[1, i] = samples[i].imag
    return result


@compiled
def store(signal: Array, samples: Array) -> None:
    for i in range(len(samples)):
        samples[i] = complex(signal[0, i], signal[1, i])


@compiled
def mix(a: Real, x: Array, b: Real, y: Array) -> Array:
    """a·x + b·y."""
    result = empty(len(x), x.shape[1])
    for row in range(len(x)):
        for i in range(x.shape[1]):
            result[row, i] = a * x[row, i] + b * y[row, i]
    return result


@compiled
def scaled(a: Real, x: Array) -> Array:
    return mix(a, x, ZERO, x)


@compiled
def store_layer(message: Array, precision: Array, mean: Array, variance: Array) -> None:
    store(message, mean)
    for i in range(len(variance)):
        variance[i] = ONE / precision[0, i]


@compiled
def inner(x: Array, y: Array) -> Real:
    total = ZERO
    for row in range(len(x)):
        for i in range(x.shape[1]):
            total += x[row, i] * y[row, i]
    return total


@compiled
def average(x: Array, row: int) -> Real:
    total = ZERO
    for i in range(x.shape[1]):
        total += x[row, i]
    return total / f32(x.shape[1])


@compiled
def wrapped(x: Array, before: int, after: int) -> Array:
    """Each row extended periodically, by at most its length on either side."""
    n = x.shape[1]
    result = empty(len(x), before + n + after)
    for row in range(len(x)):
        for i in range(before):
            result[row, i] = x[row, unsigned(n - before + i)]
        for i in range(n):
            result[row, unsigned(before + i)] = x[row, i]
        for i in range(after):
            result[row, unsigned(before + n + i)] = x[row, i]
    return result


@compiled
def neighbourhood(values: Array) -> Array:
    n = values.shape[1]
    padded = empty(1, n + 2 * NEIGHBOURS)
    means = empty(1, n)
    for i in range(NEIGHBOURS):
        padded[0, i] = values[0, (i - NEIGHBOURS) % n]
        padded[0, n + NEIGHBOURS + i] = values[0, i % n]
    for i in range(n):
        padded[0, unsigned(NEIGHBOURS + i)] = values[0, i]
    for i in range(n):
        total = ZERO
        for shift in range(2 * NEIGHBOURS + 1):
            total += padded[0, unsigned(shift + i)]
        means[0, i] = total * f32(1 / (2 * NEIGHBOURS + 1))
    return means


@compiled
def neighbourhood_beyond_chance(values: Array) -> Array:
    local = neighbourhood(values)
    overall = average(values, 0)
    chance = seen = ZERO
    for i in range(values.shape[1]):
        chance += (values[0, i] - overall) ** 2
        seen += (local[0, i] - overall) ** 2
    real = max(ONE - chance / (f32(2 * NEIGHBOURS + 1) * seen + f32(1e-30)), ZERO)
    for i in range(values.shape[1]):
        local[0, i] = overall + real * (local[0, i] - overall)
    return local


@compiled
def reversed_rows(x: Array) -> Array:
    """x[−n mod N]."""
    n = x.shape[1]
    result = empty(len(x), n)
    for row in range(len(x)):
        result[row, 0] = x[row, 0]
        for i in range(1, n):
            result[row, unsigned(i)] = x[row, unsigned(n - i)]
    return result


@compiled
def tap_group(taps: Array, k: int) -> tuple[Real, ...]:
    t = taps
    return t[k], t[k + 1], t[k + 2], t[k + 3], t[k + 4], t[k + 5], t[k + 6], t[k + 7], t[k + 8]


@compiled
def add_filtered(total: Array, x: Array, taps: Array, centre: int) -> None:
    """total[n] += Σ taps[k]·x[(n + k − centre) mod N], row by row."""
    padded = wrapped(x, centre, len(taps) - centre)
    for row in range(len(x)):
        for first in range(0, len(taps), GROUP):
            group = tap_group(taps, first)
            for i in range(x.shape[1]):
                value = total[row, i]
                for k in range(GROUP):
                    value += group[k] * padded[row, unsigned(first + i + k)]
                total[row, i] = value


@compiled
def filtered(x: Array, taps: Array, centre: int) -> Array:
    total = filled(len(x), x.shape[1], ZERO)
    add_filtered(total, x, taps, centre)
    return total

"""Small complex matrices, as float32 arrays ``[2, rows, columns]``."""

import numpy as np

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import Array
from ftnwaft.receivers.fused.kernels.vectors import ZERO, Real


@compiled
def zeros(rows: int, columns: int) -> Array:
    return np.zeros((2, rows, columns), np.float32)


@compiled
def flat(matrix: Array) -> Array:
    """The same numbers as one signal, ``[2, rows·columns]``."""
    return matrix.reshape(2, matrix.shape[1] * matrix.shape[2])


@compiled
def product(a: Array, b: Array) -> Array:
    result = zeros(a.shape[1], b.shape[2])
    for row in range(a.shape[1]):
        for k in range(a.shape[2]):
            re, im = a[0, row, k], a[1, row, k]
            for i in range(b.shape[2]):
                result[0, row, i] += re * b[0, k, i] - im * b[1, k, i]
                result[1, row, i] += re * b[1, k, i] + im * b[0, k, i]
    return result


@compiled
def correlation(a: Array, b: Array) -> Array:
    """a·bᴴ."""
    result = zeros(a.shape[1], b.shape[1])
    for row in range(a.shape[1]):
        for column in range(b.shape[1]):
            re = ZERO
            im = ZERO
            for i in range(a.shape[2]):
                re += a[0, row, i] * b[0, column, i] + a[1, row, i] * b[1, column, i]
                im += a[1, row, i] * b[0, column, i] - a[0, row, i] * b[1, column, i]
            result[0, row, column] = re
            result[1, row, column] = im
    return result


@compiled
def regularised_inverse(gram: Array, factor: Real, diagonal: Array) -> Array:
    """(factor·gram + diag)⁻¹ by Gauss-Jordan in double precision. The sum is positive definite, so needs no pivots."""
    n = len(diagonal)
    re, im = np.empty((n, n)), np.empty((n, n))
    for row in range(n):
        for i in range(n):
            re[row, i], im[row, i] = factor * gram[0, row, i], factor * gram[1, row, i]
        re[row, row] += diagonal[row]
    pivot_re, pivot_im = np.empty(n), np.empty(n)
    for k in range(n):
        scale = 1 / max(re[k, k], diagonal[k])
        re[k, k] = 1.0
        im[k, k] = 0.0
        for i in range(n):
            re[k, i] = pivot_re[i] = scale * re[k, i]
            im[k, i] = pivot_im[i] = scale * im[k, i]
        for row in range(n):
            if row != k:
                a = re[row, k]
                b = im[row, k]
                re[row, k] = 0.0
                im[row, k] = 0.0
                for i in range(n):
                    re[row, i] -= a * pivot_re[i] - b * pivot_im[i]
                    im[row, i] -= a * pivot_im[i] + b * pivot_re[i]
    result = zeros(n, n)
    for row in range(n):
        for i in range(n):
            result[0, row, i], result[1, row, i] = re[row, i], im[row, i]
    return result


@compiled
def cholesky(matrix: Array) -> Array:
    """The lower triangle L of a positive definite L·Lᴴ."""
    n = matrix.shape[1]
    root = zeros(n, n)
    for column in range(n):
        for row in range(column, n):
            re, im = matrix[0, row, column], matrix[1, row, column]
            for k in range(column):
                re -= root[0, row, k] * root[0, column, k] + root[1, row, k] * root[1, column, k]
                im -= root[1, row, k] * root[0, column, k] - root[0, row, k] * root[1, column, k]
            if row == column:
                root[0, row, row] = np.sqrt(max(re, 1e-6 * matrix[0, row, row]))
            else:
                root[0, row, column] = re / root[0, column, column]
                root[1, row, column] = im / root[0, column, column]
    return root

"""``layered.decode_in_torch`` for one frame at a time, with a layer's Z checks in the vector lanes.

Indices with an offset are unsigned, since Numba's check for negative ones would stop a loop from being vectorised.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftnwaft.numerics.jit import compiled, kernel

Array = NDArray[Any]
_ONE = np.float32(1)
_LANES = 8


@kernel
def decode_frames(
    layer_starts: Array,
    columns: Array,
    shifts: Array,
    steps: int,
    limits: tuple[float, float, float],
    odds: Array,
    solved: Array,
) -> None:
    """``odds`` is ``[B, columns, Z]``, and is changed in place."""
    largest_odds = np.float32(limits[0])
    largest_bias = np.float32(limits[1])
    decided_odds = np.float32(limits[2])
    width = -(-odds.shape[2] // _LANES) * _LANES  # so that the long loops have no remainder
    degree = np.max(layer_starts[1:] - layer_starts[:-1])
    messages = np.empty((len(columns), width), np.float32)
    aligned = np.ones((degree, width), np.float32)
    bias = np.empty((degree, width), np.float32)
    product = np.empty(width, np.float32)
    for frame in range(len(odds)):
        messages[:] = _ONE
        aligned[:] = _ONE
        solved[frame] = False
        for _ in range(steps):
            for layer in range(len(layer_starts) - 1):
                first = layer_starts[layer]
                end = layer_starts[layer + 1]
                _gather(odds[frame], columns[first:end], shifts[first:end], aligned)
                _update_checks(aligned, messages[first:end], bias, product, largest_odds, largest_bias)
                _scatter(aligned, columns[first:end], shifts[first:end], odds[frame])
            if _checks_hold(odds[frame], layer_starts, columns, shifts, aligned, product, decided_odds):
                solved[frame] = True
                break


@compiled
def _gather(odds: Array, columns: Array, shifts: Array, aligned: Array) -> None:
    for edge in range(len(columns)):
        column = np.uint64(columns[edge])
        shift = np.uint64(shifts[edge])
        rest = np.uint64(odds.shape[1]) - shift
        for i in range(rest):
            aligned[edge, i] = odds[column, i + shift]
        for i in range(shift):
            aligned[edge, i + rest] = odds[column, i]


@compiled
def _scatter(aligned: Array, columns: Array, shifts: Array, odds: Array) -> None:
    for edge in range(len(columns)):
        column = np.uint64(columns[edge])
        shift = np.uint64(shifts[edge])
        rest = np.uint64(odds.shape[1]) - shift
        for i in range(rest):
            odds[column, i + shift] = aligned[edge, i]
        for i in range(shift):
            odds[column, i] = aligned[edge, i + rest]


@compiled
def _update_checks(
    odds: Array, messages: Array, bias: Array, product: Array, largest_odds: Any, largest_bias: Any
) -> None:
    """Between its two sweeps, ``messages`` holds the product of the biases before each edge."""
    least_odds = _ONE / largest_odds
    product[:] = _ONE
    for edge in range(len(messages)):
        for i in range(len(product)):
            extrinsic = odds[edge, i] / messages[edge, i]
            own = (extrinsic - _ONE) / (extrinsic + _ONE)
            odds[edge, i] = extrinsic
            bias[edge, i] = own
            messages[edge, i] = product[i]
            product[i] *= own
    product[:] = _ONE
    for from_last in range(len(messages)):
        back = np.uint64(len(messages) - 1 - from_last)
        for i in range(len(product)):
            others = min(max(messages[back, i] * product[i], -largest_bias), largest_bias)
            message = (_ONE + others) / (_ONE - others)
            product[i] *= bias[back, i]
            posterior = min(max(odds[back, i] * message, least_odds), largest_odds)
            messages[back, i] = posterior / odds[back, i]
            odds[back, i] = posterior


@compiled
def _checks_hold(
    odds: Array, layer_starts: Array, columns: Array, shifts: Array, aligned: Array, signs: Array, decided_odds: Any
) -> bool:
    for layer in range(len(layer_starts) - 1):
        first = layer_starts[layer]
        end = layer_starts[layer + 1]
        _gather(odds, columns[first:end], shifts[first:end], aligned)
        signs[:] = _ONE
        for edge in range(end - first):
            for i in range(len(signs)):
                is_zero = np.float32(aligned[edge, i] > decided_odds)
                is_one = np.float32(aligned[edge, i] * decided_odds < _ONE)
                signs[i] *= is_zero - is_one
        for i in range(odds.shape[1]):
            if signs[i] <= 0:
                return False
    return True

"""``projection.edge_sums`` and its gradient, each as one Triton kernel that stores nothing for an edge.

A channel has complex taps for each frame, and one error and total for all branches. A filter has real taps that all
frames share, and an error and a total for each branch. Edge d of column j lies in row m = (j + first + d) mod N.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ftnwaft.gpu.banded import BLOCK, grid, in_memory, own_block

_SIZES = ["branches", "count", "first", "n"]


def sum_edges(
    conjugates: Tensor, error: Tensor, total: Tensor, variance: Tensor, first: int, least_precision: float
) -> tuple[Tensor, Tensor]:
    """The precision ``[B, K, N]`` and the pull ``[2, B, K, N]``."""
    precision = variance.new_empty(variance.shape)
    pull = variance.new_empty(2, *variance.shape)
    _run(_forward, conjugates, error, total, variance, first, precision, *pull.unbind(), least_precision)
    return precision, pull


def edge_gradients(
    conjugates: Tensor,
    error: Tensor,
    total: Tensor,
    variance: Tensor,
    first: int,
    of_precision: Tensor,
    of_pull: Tensor,
) -> Tensor:
    """Of the error's two parts, the total and the variance, ``[4, B, K, N]``: not yet summed over the branches."""
    found = variance.new_empty(4, *variance.shape)
    given = map(in_memory, (of_precision, *of_pull.unbind()))
    _run(_backward, conjugates, error, total, variance, first, *given, *found.unbind())
    return found


def _run(
    kernel: Any, conjugates: Tensor, error: Tensor, total: Tensor, variance: Tensor, first: int, *own: Any
) -> None:
    frames, branches, n = variance.shape
    is_channel = conjugates.ndim > 2
    taps = conjugates[0].unbind() if is_channel else (conjugates[:, 0],) * 2
    by_row = (one.expand(frames, 1 if is_channel else branches, n) for one in (*error.unbind(), total))
    inputs = map(in_memory, (*taps, *by_row, variance))
    with torch.cuda.device_of(variance):
        kernel[grid(variance)](*inputs, *own, branches, conjugates.shape[-2], first % n, n, is_channel, BLOCK)


@triton.jit
def _tap(
    tap_real: tl.tensor,
    tap_imag: tl.tensor,
    frame: tl.tensor,
    d: tl.tensor,
    j: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    is_channel: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The two parts of A*_mj, and |A_mj|²."""
    if is_channel:
        start = (frame * count + d) * n
        real = tl.load(tap_real + start + j)
        imag = tl.load(tap_imag + start + j)
        return real, imag, real * real + imag * imag
    else:
        real = tl.load(tap_real + d)
        return real, 0.0, real * real


@triton.jit
def _turned(
    real: tl.tensor, imag: tl.tensor, x_real: tl.tensor, x_imag: tl.tensor, is_channel: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A tap times x."""
    if is_channel:
        return real * x_real - imag * x_imag, real * x_imag + imag * x_real
    else:
        return real * x_real, real * x_imag


@triton.jit(do_not_specialize=_SIZES)
def _forward(
    tap_real: tl.tensor,
    tap_imag: tl.tensor,
    error_real: tl.tensor,
    error_imag: tl.tensor,
    total: tl.tensor,
    variance: tl.tensor,
    precision: tl.tensor,
    pull_real: tl.tensor,
    pull_imag: tl.tensor,
    least_precision: tl.tensor,
    branches: tl.tensor,
    count: tl.tensor,
    first: tl.tensor,
    n: tl.tensor,
    is_channel: tl.constexpr,
    block: tl.constexpr,
) -> None:
    branch, j, inside = own_block(n, block)
    frame = branch // branches
    rows = (frame if is_channel else branch) * n
    own = branch * n + j
    own_variance = tl.load(variance + own)
    powers = tl.zeros_like(own_variance)
    reals = tl.zeros_like(own_variance)
    imags = tl.zeros_like(own_variance)
    m = (j + first) % n
    for d in range(count):
        real, imag, power = _tap(tap_real, tap_imag, frame, d, j, count, n, is_channel)
        weight = 1 / (tl.load(total + rows + m) - power * own_variance)
        real, imag = _turned(real, imag, tl.load(error_real + rows + m), tl.load(error_imag + rows + m), is_channel)
        powers += power * weight
        reals += real * weight
        imags += imag * weight
        m = tl.where(m == n - 1, 0, m + 1)
    tl.store(precision + own, powers + least_precision, inside)
    tl.store(pull_real + own, reals, inside)
    tl.store(pull_imag + own, imags, inside)


@triton.jit(do_not_specialize=_SIZES)
def _backward(
    tap_real: tl.tensor,
    tap_imag: tl.tensor,
    error_real: tl.tensor,
    error_imag: tl.tensor,
    total: tl.tensor,
    variance: tl.tensor,
    of_precision: tl.tensor,
    of_pull_real: tl.tensor,
    of_pull_imag: tl.tensor,
    of_error_real: tl.tensor,
    of_error_imag: tl.tensor,
    of_total: tl.tensor,
    of_variance: tl.tensor,
    branches: tl.tensor,
    count: tl.tensor,
    first: tl.tensor,
    n: tl.tensor,
    is_channel: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Each sample gathers from its edges, as their column and as their row, so no two programs add to one place."""
    branch, sample, inside = own_block(n, block)
    frame = branch // branches
    rows = (frame if is_channel else branch) * n
    columns = branch * n
    reals = tl.zeros([block], variance.dtype.element_ty)
    imags = tl.zeros_like(reals)
    totals = tl.zeros_like(reals)
    variances = tl.zeros_like(reals)
    later = (sample + first) % n
    earlier = (sample + n - first) % n
    for d in range(count):
        for as_row in tl.static_range(2):
            m = sample if as_row else later
            j = earlier if as_row else sample
            real, imag, power = _tap(tap_real, tap_imag, frame, d, j, count, n, is_channel)
            weight = 1 / (tl.load(total + rows + m) - power * tl.load(variance + columns + j))
            of_real = tl.load(of_pull_real + columns + j)
            of_imag = tl.load(of_pull_imag + columns + j)
            back_real, back_imag = _turned(real, -imag, of_real, of_imag, is_channel)
            slope = back_real * tl.load(error_real + rows + m) + back_imag * tl.load(error_imag + rows + m)
            slope = (slope + power * tl.load(of_precision + columns + j)) * weight * weight
            if as_row:
                reals += back_real * weight
                imags += back_imag * weight
                totals -= slope
            else:
                variances += slope * power
        later = tl.where(later == n - 1, 0, later + 1)
        earlier = tl.where(earlier == 0, n - 1, earlier - 1)
    tl.store(of_error_real + columns + sample, reals, inside)
    tl.store(of_error_imag + columns + sample, imags, inside)
    tl.store(of_total + columns + sample, totals, inside)
    tl.store(of_variance + columns + sample, variances, inside)

"""``Banded.__call__`` as one Triton kernel, which reads each diagonal once and stores no products."""

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = 256
"""The samples of one row that a program takes."""


def banded_product(diagonals: Tensor, x: Tensor, first: int) -> Tensor:
    """Σ_d diagonals[..., d, m]·x[..., (m + first + d) mod N], for two tensors of one type."""
    count, n = diagonals.shape[-2:]
    if (batch := x.shape[:-1]) != diagonals.shape[:-2]:
        batch = torch.broadcast_shapes(batch, diagonals.shape[:-2])
    shared = diagonals.ndim == 2
    product = x.new_empty(*batch, n)
    matrix = diagonals.expand(*(() if shared else batch), count, n)
    arrays = [in_memory(one) for one in (matrix, x.expand_as(product), product)]
    with torch.cuda.device_of(x):
        _product[grid(product)](*arrays, 0 if shared else count * n, count, first % n, n, x.is_complex(), BLOCK)
    return product


def grid(rows: Tensor) -> tuple[int]:
    """A program for each block of each row of ``[..., N]``."""
    return (rows.shape[:-1].numel() * -(-rows.shape[-1] // BLOCK),)


def in_memory(values: Tensor) -> Tensor:
    """As real numbers in rows, which is all that a kernel sees of a tensor."""
    plain = values.resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(plain) if plain.is_complex() else plain


@triton.jit
def own_block(n: tl.tensor, block: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's row and samples. Those beyond the row's end wrap around, and must not be stored."""
    blocks = tl.cdiv(n, block)
    samples = tl.program_id(0) % blocks * block + tl.arange(0, block)
    return (tl.program_id(0) // blocks).to(tl.int64), samples % n, samples < n


# Sizes are not compiled in, so one kernel serves every link.
@triton.jit(do_not_specialize=["row_stride", "count", "first", "n"])
def _product(
    diagonals: tl.tensor,
    x: tl.tensor,
    product: tl.tensor,
    row_stride: tl.tensor,
    count: tl.tensor,
    first: tl.tensor,
    n: tl.tensor,
    is_complex: tl.constexpr,
    block: tl.constexpr,
) -> None:
    row, m, inside = own_block(n, block)
    width: tl.constexpr = 2 if is_complex else 1
    diagonals += width * row * row_stride
    x += width * row * n
    product += width * row * n
    j = (m + first) % n
    real = tl.zeros([block], product.dtype.element_ty)
    imag = tl.zeros([block], product.dtype.element_ty)
    for _ in range(count):
        tap_real = tl.load(diagonals + width * m)
        x_real = tl.load(x + width * j)
        real += tap_real * x_real
        if is_complex:
            tap_imag = tl.load(diagonals + width * m + 1)
            x_imag = tl.load(x + width * j + 1)
            real -= tap_imag * x_imag
            imag += tap_real * x_imag + tap_imag * x_real
        diagonals += width * n
        j = tl.where(j == n - 1, 0, j + 1)
    tl.store(product + width * m, real, inside)
    if is_complex:
        tl.store(product + width * m + 1, imag, inside)

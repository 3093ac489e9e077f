"""Cyclic banded matrices, given by their diagonals: (A·x)[m] = Σ_d diagonals[d, m]·x[(m + shifts[d]) mod N].

A CPU takes the diagonals in turn and in place, which keeps the work in its cache. A GPU has a kernel. The plain form,
for all else, takes them at once: where they lie side by side, the shifted copies of x are views of one array.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ftnwaft.gpu.loading import has_kernels
from ftnwaft.numerics.tensors import needs_gradient, remembered, whole_numbers, wrap_around

_INDICES: dict[Any, Tensor] = {}


def takes_turns(like: Tensor) -> bool:
    """Whether to go one diagonal at a time. A compiler fuses the other form by itself."""
    return like.is_cpu and not torch.compiler.is_compiling()


class Shifts:
    """Where the diagonals of one matrix lie."""

    def __init__(self, shifts: Sequence[int], n: int) -> None:
        self.shifts = tuple(shifts)
        self.n = n
        self.first = min(self.shifts)
        self.last = max(self.shifts)
        self.is_run = self.shifts == tuple(range(self.first, self.last + 1))

    def windows(self, x: Tensor) -> Tensor:
        """x[m + shift], ``[..., D, N]``."""
        if not self._has_views():
            return x.index_select(-1, self._index(1, x.device).flatten()).reshape(*x.shape[:-1], -1, self.n)
        if needs_gradient(x):
            windows: Tensor = _Windows.apply(x, self)  # type: ignore[no-untyped-call]
            return windows
        return wrap_around(x, -self.first, self.last).unfold(-1, self.n, 1)

    def by_column(self, by_row: Tensor) -> Tensor:
        """``by_row``[d, j − shift]: the diagonals as each column j meets them."""
        if not self._has_views():
            return by_row.gather(-1, self._index(-1, by_row.device).expand_as(by_row))
        reach = self.last - self.first
        lines = wrap_around(by_row, self.last, -self.first).flatten(-2)[..., reach:]
        return lines.unfold(-1, self.n, self.n + reach - 1)

    def each_window(self, x: Tensor) -> Sequence[Tensor]:
        """The same as :meth:`windows`, as a view for each diagonal."""
        return self.within(wrap_around(x, -self.first, self.last))

    def within(self, wrapped: Tensor) -> Sequence[Tensor]:
        if self.is_run:
            return wrapped.unfold(-1, self.n, 1).unbind(-2)
        return [wrapped.narrow(-1, shift - self.first, self.n) for shift in self.shifts]

    def _has_views(self) -> bool:
        """A compiler fuses the indexed form by itself."""
        return self.is_run and not torch.compiler.is_compiling()

    def _index(self, sign: int, device: torch.device) -> Tensor:
        shifts = tuple(sign * shift for shift in self.shifts)
        n = self.n
        return remembered(
            _INDICES,
            (shifts, n, device),
            lambda: (torch.arange(n, device=device) + whole_numbers(shifts, device)[:, None]) % n,
        )


class ShiftedSums:
    """The transpose of ``each_window``: what is added to its ``places`` goes back to where those views came from."""

    def __init__(self, where: Shifts, like: Tensor) -> None:
        self.where = where
        self.wrapped = like.new_zeros(*like.shape[:-1], where.n + where.last - where.first)
        self.places = where.within(self.wrapped)

    def total(self, shape: Sequence[int] | None = None) -> Tensor:
        """Summed to this ``shape``, if the windows were broadcast."""
        wrapped = self.wrapped if shape is None else self.wrapped.sum_to_size(*shape[:-1], self.wrapped.shape[-1])
        n = self.where.n
        start = -self.where.first
        if start < 0 or self.where.last < 0:
            wrapped = pad(wrapped, (max(0, -start), max(0, -self.where.last)))
            start = max(0, start)
        total = wrapped.narrow(-1, start, n)
        for stop in range(start, 0, -n):
            total[..., max(0, n - stop) :].add_(wrapped[..., max(0, stop - n) : stop])
        for after in range(start + n, wrapped.shape[-1], n):
            total[..., : wrapped.shape[-1] - after].add_(wrapped[..., after : after + n])
        return total


class Banded:
    """The matrix of ``diagonals`` ``[..., D, N]``."""

    def __init__(self, diagonals: Tensor, shifts: Sequence[int]) -> None:
        if shifts[0] > shifts[-1]:  # views can only rise
            diagonals = diagonals.flip(-2)
            shifts = shifts[::-1]
        self.diagonals = diagonals
        self.where = Shifts(shifts, diagonals.shape[-1])
        self._adjoints: dict[Any, Banded] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """A·x."""
        in_one_kernel = self.where.is_run and x.dtype == self.diagonals.dtype and has_kernels(x)
        if not (takes_turns(x) or in_one_kernel) or needs_gradient(self.diagonals):
            return (self.diagonals * self.where.windows(x)).sum(-2)
        if needs_gradient(x):
            product: Tensor = _Product.apply(x, self)  # type: ignore[no-untyped-call]
            return product
        if in_one_kernel:
            from ftnwaft.gpu.banded import banded_product

            return banded_product(self.diagonals, x, self.where.first)
        (row, window), *others = zip(self._rows, self.where.each_window(x), strict=True)
        total = row * window
        for row, window in others:
            total.addcmul_(row, window)
        return total

    def __getitem__(self, frames: Tensor) -> "Banded":
        return Banded(self.diagonals.index_select(0, frames), self.where.shifts)

    def adjoint(self) -> "Banded":
        def make() -> Banded:
            conjugates = self.where.by_column(self.diagonals.conj().resolve_conj()).contiguous()
            return Banded(conjugates, [-shift for shift in self.where.shifts])

        return make() if self.diagonals.requires_grad else remembered(self._adjoints, (), make)

    @cached_property
    def _rows(self) -> Sequence[Tensor]:
        return self.diagonals.unbind(-2)

    def gram(self) -> "Banded":
        """AᴴA, of diagonals ``[B, D, N]`` that lie side by side.

        The D rows that meet a column are a window on all rows, once each is led by D zeros. So every column takes a
        small dense product, and none a copy.
        """
        frames, count, n = self.diagonals.shape
        rows = wrap_around(self.diagonals, self.where.last, -self.where.first).mT
        width = 2 * count - 1
        line = pad(pad(rows, (count, 0)).flatten(), (-count, count * width))
        blocks = line.unfold(0, count * width, 2 * count).unflatten(1, (count, width))
        by_column = torch.bmm(blocks[:, None, :, count - 1].conj().resolve_conj(), blocks)
        return Banded(by_column.view(frames, -1, width)[:, :n].mT.contiguous(), range(1 - count, count))


class _Product(torch.autograd.Function):
    """A·x for a matrix that needs no gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, matrix: Banded) -> Tensor:
        return matrix(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Banded], output: Tensor) -> None:
        ctx.matrix = inputs[1]
        ctx.is_real = not inputs[0].is_complex()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        back = ctx.matrix.adjoint()(gradient)
        return back.real if ctx.is_real else back, None


class _Windows(torch.autograd.Function):
    """Autograd's own way back through overlapping views takes them an element at a time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, where: Shifts) -> Tensor:
        return where.windows(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Shifts], output: Tensor) -> None:
        ctx.where = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.where.by_column(gradient).sum(-2), None

"""Cyclic banded matrices, given by their diagonals: (A·x)[m] = Σ_d diagonals[d, m]·x[(m − delays[d]) mod N].

A GPU takes all diagonals in one launch. A CPU takes them in turn and in place, which keeps the work in its cache.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ftnwaft.tensors import remembered, whole_numbers, wrap_around

_INDICES: dict[Any, Tensor] = {}


def takes_turns(like: Tensor) -> bool:
    """Whether to go one diagonal at a time. A compiler fuses the other form by itself."""
    return like.is_cpu and not torch.compiler.is_compiling()


class Diagonals:
    """Where the diagonals of one matrix lie."""

    def __init__(self, delays: Sequence[int], n: int) -> None:
        self.delays, self.n = tuple(delays), n
        self.before, self.after = max(0, *self.delays), -min(0, *self.delays)

    def index(self, sign: int, device: torch.device) -> Tensor:
        """(m − sign·delay) mod N, ``[D, N]``."""
        shifts, n = tuple(sign * delay for delay in self.delays), self.n
        return remembered(
            _INDICES,
            (shifts, n, device),
            lambda: (torch.arange(n, device=device) - whole_numbers(shifts, device)[:, None]) % n,
        )

    def shifted(self, x: Tensor, sign: int = 1) -> Tensor:
        """x[m − sign·delay], ``[..., D, N]``."""
        return x.index_select(-1, self.index(sign, x.device).flatten()).reshape(*x.shape[:-1], -1, self.n)

    def each_shifted(self, x: Tensor, sign: int = 1) -> list[Tensor]:
        """The same as views."""
        before, after = (self.before, self.after)[::sign]
        padded = wrap_around(x, before, after)
        return [padded.narrow(-1, before - sign * delay, self.n) for delay in self.delays]

    def by_column(self, diagonals: Tensor) -> Tensor:
        """A[j + delay, j] for each column j."""
        if takes_turns(diagonals):
            return torch.stack([row.roll(-d, -1) for row, d in zip(diagonals.unbind(-2), self.delays, strict=True)], -2)
        return diagonals.gather(-1, self.index(-1, diagonals.device).expand_as(diagonals))

    def product(self, diagonals: Tensor, x: Tensor, sign: int = 1) -> Tensor:
        """A·x. With a ``sign`` of −1 and diagonals :meth:`by_column`, it is Aᵀ·x."""
        if not takes_turns(x):
            return (diagonals * self.shifted(x, sign)).sum(-2)
        if torch.is_grad_enabled() and (diagonals.requires_grad or x.requires_grad):
            common = torch.promote_types(diagonals.dtype, x.dtype)
            product: Tensor = _Product.apply(diagonals.to(common), x.to(common), self, sign)  # type: ignore[no-untyped-call]
            return product
        (row, window), *others = zip(diagonals.unbind(-2), self.each_shifted(x, sign), strict=True)
        total = row * window
        for row, window in others:
            total.addcmul_(row, window)
        return total

    def transposed_product(self, diagonals: Tensor, y: Tensor, sign: int = 1) -> Tensor:
        """The transpose of :meth:`product`, from the same diagonals."""
        if not takes_turns(y) or (torch.is_grad_enabled() and (diagonals.requires_grad or y.requires_grad)):
            turned = Diagonals([sign * delay for delay in self.delays], self.n)
            return turned.product(turned.by_column(diagonals.expand(*diagonals.shape[:-1], self.n)), y, -1)
        corner = diagonals[..., 0, :1] * y[..., :1]  # it has the sum's type and leading shape
        sums = ShiftedSums(self, corner.shape, corner, sign)
        for row, place in zip(diagonals.unbind(-2), sums.places, strict=True):
            place.addcmul_(row, y)
        return sums.total()


class ShiftedSums:
    """The transpose of ``each_shifted``: what is added to its ``places`` goes back to where those views came from."""

    def __init__(self, where: Diagonals, shape: Sequence[int], like: Tensor, sign: int) -> None:
        before, after = (where.before, where.after)[::sign]
        self.n, self.first = where.n, before
        self.padded = like.new_zeros(*shape[:-1], before + self.n + after)
        self.places = [self.padded.narrow(-1, before - sign * delay, self.n) for delay in where.delays]

    def total(self) -> Tensor:
        n, first, length = self.n, self.first, self.padded.shape[-1]
        total = self.padded.narrow(-1, first, n)
        for stop in range(first, 0, -n):
            total[..., max(0, n - stop) :] += self.padded[..., max(0, stop - n) : stop]
        for start in range(first + n, length, n):
            total[..., : length - start] += self.padded[..., start : start + n]
        return total.contiguous()


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(diagonals: Tensor, x: Tensor, where: Diagonals, sign: int) -> Tensor:
        return where.product(diagonals.detach(), x.detach(), sign)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Diagonals, int], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.where, ctx.sign = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (diagonals, x), conjugate, of_diagonals, of_x = ctx.saved_tensors, gradient.conj().resolve_conj(), None, None
        if ctx.needs_input_grad[0]:
            products = [conjugate * window for window in ctx.where.each_shifted(x, ctx.sign)]
            of_diagonals = torch.stack(products, -2).sum_to_size(diagonals.shape).conj()
        if ctx.needs_input_grad[1]:
            of_x = ctx.where.transposed_product(diagonals, conjugate, ctx.sign).sum_to_size(x.shape).conj()
        return of_diagonals, of_x, None, None

"""The paper's Gaussian message-passing projection 𝓜 through a banded layer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ftnwaft.gpu.loading import has_kernels
from ftnwaft.numerics.banded import Banded, ShiftedSums, Shifts, takes_turns
from ftnwaft.numerics.tensors import needs_gradient, planar, power
from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian

_ROUNDINGS = 8  # more than lie between an edge's share and that share in the sum


@dataclass(frozen=True)
class Band:
    """A cyclic banded matrix A. Its diagonals broadcast over the modulator's branches.

    Real arithmetic is several times faster, so errors and corrections have their two parts on a first axis.
    """

    spread: Banded  # |A|², which carries variances forward
    where: Shifts  # of Aᴴ
    powers: Tensor  # |A[j + delay, j]|², ``[B, 1, D, N]``, or ``[D, 1]`` for a filter
    conjugates: Tensor  # of A[j + delay, j]: a filter's real taps, or else a real 2 × 2 matrix on the first axes

    @classmethod
    def of_channel(cls, gains: Tensor, delays: tuple[int, ...]) -> "Band":
        adjoint = Banded(gains.unsqueeze(1), [-delay for delay in delays]).adjoint()
        real, imag = parts = planar(adjoint.diagonals)
        powers = Banded(real.square().addcmul(imag, imag), adjoint.where.shifts)
        return cls(powers.adjoint(), adjoint.where, powers.diagonals, torch.stack([parts, torch.stack([-imag, real])]))

    @classmethod
    def of_filter(cls, taps: Tensor, delays: tuple[int, ...], n: int) -> "Band":
        powers = power(taps[:, None])
        return cls(Banded(powers.repeat(1, n), [-delay for delay in delays]), Shifts(delays, n), powers, taps[:, None])

    def project(self, error: Tensor, noise: Tensor, spread: Tensor, variance: Tensor) -> Gaussian:
        """The correction μ^post − μ, and v^post, for ``error`` = y − Aμ and ``spread`` = |A|²v.

        ζ_m→j is σ² + |A|²v less the edge's own share. That difference cancels, so the sum is rounded up first.
        """
        total = torch.add(noise, spread, alpha=1 + _ROUNDINGS * torch.finfo(spread.dtype).eps)
        sums = _EdgeSums.apply if takes_turns(total) else edge_sums
        if self.where.is_run and has_kernels(total) and not needs_gradient(self.conjugates):
            sums = _EdgeSumsOnGpu.apply
        precision, pull = sums(self.conjugates, self.powers, error, total, variance, self.where)
        posterior_variance = precision.reciprocal()
        return Gaussian(pull * posterior_variance, posterior_variance)


def edge_sums(
    conjugates: Tensor, powers: Tensor, error: Tensor, total: Tensor, variance: Tensor, where: Shifts
) -> tuple[Tensor, Tensor]:
    """Σ_m |A_mj|²/ζ_m→j and Σ_m A*_mj·error_m/ζ_m→j."""
    weights = where.windows(total).addcmul(powers, variance.unsqueeze(-2), value=-1).reciprocal()
    errors = where.windows(error)
    matched = conjugates * errors if conjugates.ndim == 2 else (conjugates * errors.unsqueeze(1)).sum(0)
    return (powers * weights).sum(-2) + MIN_PRECISION, (matched * weights).sum(-2)


class _EdgeSums(torch.autograd.Function):
    """:func:`edge_sums` for a CPU: a diagonal at a time and in place, keeping nothing but its inputs."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        conjugates, powers, error, total, variance, where = inputs
        precision = torch.full_like(variance, MIN_PRECISION)
        weight = torch.empty_like(variance)
        pull = variance.new_zeros(2, *variance.shape)
        real_pull, imag_pull = pull.unbind()
        for power_row, totals, real, imag, tap in _edges(conjugates, powers, error, total, where):
            torch.addcmul(totals, power_row, variance, value=-1, out=weight).reciprocal_()
            precision.addcmul_(power_row, weight)
            real_pull.addcmul_(real, weight, value=tap)
            imag_pull.addcmul_(imag, weight, value=tap)
        return precision, pull

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
        ctx.save_for_backward(*inputs[:-1])
        ctx.where = inputs[-1]

    @staticmethod
    def backward(ctx: Any, of_precision: Tensor, of_pull: Tensor) -> tuple[Tensor | None, ...]:
        conjugates, powers, error, total, variance = ctx.saved_tensors
        if torch.is_grad_enabled() or conjugates.requires_grad:  # a second derivative, or one for the matrix itself
            return _plain_gradients(ctx, of_precision, of_pull)
        where = ctx.where
        is_filter = conjugates.ndim == 2
        (of_real, of_imag) = of_pull.unbind()
        of_total, of_error = ShiftedSums(where, variance), ShiftedSums(where, error)
        of_variance = torch.zeros_like(variance)
        weight = torch.empty_like(variance)
        slope = torch.empty_like(variance)
        for d, (power_row, totals, real, imag, tap) in enumerate(_edges(conjugates, powers, error, total, where)):
            torch.addcmul(totals, power_row, variance, value=-1, out=weight).reciprocal_()
            if is_filter:
                of_error.places[d].addcmul_(of_pull, weight, value=tap)
            else:
                for of_part, matrix in zip((of_real, of_imag), conjugates.select(-2, d).unbind(1), strict=True):
                    of_error.places[d].addcmul_(matrix, torch.mul(of_part, weight, out=slope).sum(-2, keepdim=True))
            torch.mul(of_precision, power_row, out=slope).addcmul_(of_real, real, value=tap)
            slope.addcmul_(of_imag, imag, value=tap).mul_(weight).mul_(weight)
            of_total.places[d].sub_(slope)
            of_variance.addcmul_(slope, power_row)
        return None, None, of_error.total(), of_total.total(total.shape), of_variance, None


class _EdgeSumsOnGpu(_EdgeSums):
    """The same as two kernels, for a matrix that needs no gradient."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        from ftnwaft.gpu.edge_sums import sum_edges

        conjugates, _, error, total, variance, where = inputs
        return sum_edges(conjugates, error, total, variance, where.first, MIN_PRECISION)

    @staticmethod
    def backward(ctx: Any, of_precision: Tensor, of_pull: Tensor) -> tuple[Tensor | None, ...]:
        from ftnwaft.gpu.edge_sums import edge_gradients

        if torch.is_grad_enabled():
            return _plain_gradients(ctx, of_precision, of_pull)
        conjugates, _, error, total, variance = ctx.saved_tensors
        found = edge_gradients(conjugates, error, total, variance, ctx.where.first, of_precision, of_pull)
        return None, None, found[:2].sum_to_size(error.shape), found[2].sum_to_size(total.shape), found[3], None


def _plain_gradients(ctx: Any, of_precision: Tensor, of_pull: Tensor) -> tuple[Tensor | None, ...]:
    pull_back = torch.func.vjp(lambda *five: edge_sums(*five, ctx.where), *ctx.saved_tensors)[1]  # type: ignore[call-arg]
    return *pull_back((of_precision, of_pull)), None


def _edges(
    conjugates: Tensor, powers: Tensor, error: Tensor, total: Tensor, where: Shifts
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, float]]:
    """For each diagonal: |A|², the total, and the parts of A*·error, of which a filter's tap is left as a factor."""
    rows = powers.unbind(-2), where.each_window(total)
    if conjugates.ndim == 2:
        reals, imags = (where.each_window(part) for part in error.unbind())
        yield from zip(*rows, reals, imags, conjugates.flatten().tolist(), strict=True)
        return
    matched = torch.empty_like(error)
    for power_row, totals, matrix, errors in zip(*rows, conjugates.unbind(-2), where.each_window(error), strict=True):
        real, imag = torch.mul(matrix[0], errors[0], out=matched).addcmul_(matrix[1], errors[1]).unbind()
        yield power_row, totals, real, imag, 1.0

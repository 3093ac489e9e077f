"""The paper's Gaussian message-passing projection 𝓜 through a banded layer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ftnwaft.banded import Diagonals, ShiftedSums, takes_turns
from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian
from ftnwaft.tensors import planar, power


@dataclass(frozen=True)
class Band:
    """A cyclic banded matrix A. Its diagonals ``[..., D, N or 1]`` broadcast over the modulator's branches."""

    where: Diagonals
    row_powers: Tensor  # |A[m, m − delay]|²
    powers: Tensor  # |A[j + delay, j]|²
    conjugates: Tensor  # of A[j + delay, j]

    @classmethod
    def of_channel(cls, gains: Tensor, delays: tuple[int, ...]) -> "Band":
        where = Diagonals(delays, gains.shape[-1])
        conjugates = where.by_column(gains.unsqueeze(1)).conj().resolve_conj()
        return cls(where, power(gains.unsqueeze(1)), power(conjugates), conjugates)

    @classmethod
    def of_filter(cls, taps: Tensor, delays: tuple[int, ...], n: int) -> "Band":
        powers = power(taps[:, None])
        return cls(Diagonals(delays, n), powers, powers, taps[:, None])

    def spread(self, variance: Tensor) -> Tensor:
        """|A|²·v."""
        return self.where.product(self.row_powers, variance)

    def project(self, error: Tensor, total: Tensor, variance: Tensor, least: Tensor) -> Gaussian:
        """The correction μ^post − μ, and v^post, for ``error`` = y − Aμ and ``total`` = σ² + |A|²v.

        ζ_m→j is the total less the edge's own share. That difference cancels in float32, so it is kept
        above ``least``, a value that σ² never falls below. Real arithmetic is several times faster, so the correction
        has its real and imaginary parts on a first axis, and a real A takes the error in that form too.
        """
        arguments = self.conjugates, self.powers, error, total, variance, least.detach(), self.where
        precision, pull = _EdgeSums.apply(*arguments) if takes_turns(error) else edge_sums(*arguments)  # type: ignore[no-untyped-call]
        posterior_variance = precision.clamp_min(MIN_PRECISION).reciprocal()
        return Gaussian(pull * posterior_variance, posterior_variance)


def edge_sums(
    conjugates: Tensor, powers: Tensor, error: Tensor, total: Tensor, variance: Tensor, least: Tensor, where: Diagonals
) -> tuple[Tensor, Tensor]:
    """Σ_m |A_mj|²/ζ_m→j and Σ_m A*_mj·error_m/ζ_m→j."""
    zeta = where.shifted(total, -1).addcmul(powers, variance.unsqueeze(-2), value=-1)
    weights = zeta.clamp_min(least.unsqueeze(-2)).reciprocal()
    matched = conjugates * where.shifted(error, -1)
    return (powers * weights).sum(-2), ((planar(matched) if matched.is_complex() else matched) * weights).sum(-2)


class _EdgeSums(torch.autograd.Function):
    """:func:`edge_sums` for the CPU: a diagonal at a time, in real arithmetic, and keeping nothing but its inputs."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        conjugates, powers, error, total, variance, least, where = inputs
        pull, precision, weight = (
            variance.new_zeros(2, *variance.shape),
            variance.new_zeros(variance.shape),
            variance.clone(),
        )
        for power_row, totals, matched, factor in _edges(conjugates, powers, error, total, where):
            torch.addcmul(totals, power_row, variance, value=-1, out=weight).clamp_min_(least).reciprocal_()
            precision.addcmul_(power_row, weight)
            pull.addcmul_(matched, weight, value=factor)
        return precision, pull

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
        ctx.save_for_backward(*inputs[:-1])
        ctx.where = inputs[-1]

    @staticmethod
    def backward(ctx: Any, of_precision: Tensor, of_pull: Tensor) -> tuple[Tensor | None, ...]:
        conjugates, powers, error, total, variance, least = inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or conjugates.requires_grad:  # a second derivative, or one for the matrix itself
            _, pull_back = torch.func.vjp(lambda *five: edge_sums(*five, least, ctx.where), *inputs[:5])[:2]  # type: ignore[call-arg]
            return *pull_back((of_precision, of_pull)), None, None
        where, (of_real, of_imag) = ctx.where, of_pull
        of_total, of_variance = ShiftedSums(where, variance.shape, variance, -1), torch.zeros_like(variance)
        of_error = ShiftedSums(where, error.shape, error, -1)
        weight, free, slope = variance.new_empty(3, *variance.shape)
        edges = _edges(conjugates, powers, error, total, where)
        for d, (power_row, totals, (re, im), factor) in enumerate(edges):
            torch.addcmul(totals, power_row, variance, value=-1, out=weight)
            torch.gt(weight, least, out=free)
            weight.clamp_min_(least).reciprocal_()
            torch.mul(of_precision, power_row, out=slope).addcmul_(of_real, re, value=factor)
            slope.addcmul_(of_imag, im, value=factor).mul_(weight).mul_(free.mul_(weight))
            of_total.places[d].sub_(slope)
            of_variance.addcmul_(slope, power_row)
            if conjugates.is_complex():
                weighted = (of_pull * weight).sum_to_size(2, *error.shape)
                of_error.places[d].addcmul_(torch.complex(*weighted), conjugates[..., d, :].conj())
            else:
                of_error.places[d].addcmul_(of_pull, weight, value=factor)
        return None, None, of_error.total(), of_total.total().sum_to_size(total.shape), of_variance, None, None


def _edges(
    conjugates: Tensor, powers: Tensor, error: Tensor, total: Tensor, where: Diagonals
) -> list[tuple[Tensor, Tensor, Tensor, float]]:
    """For each diagonal: |A|², the total, and the parts of A*·error, of which a filter's tap is left as a factor."""
    if conjugates.is_complex():
        pairs = zip(conjugates.unbind(-2), where.each_shifted(error, -1), strict=True)
        matched, factors = [planar(row * window) for row, window in pairs], [1.0] * len(where.delays)
    else:
        matched, factors = where.each_shifted(error, -1), conjugates.flatten().tolist()
    return list(zip(powers.unbind(-2), where.each_shifted(total, -1), matched, factors, strict=True))

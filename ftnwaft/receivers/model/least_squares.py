"""The regularised least-squares step under the linear receivers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ftnwaft.receivers.model.linear import LinearModel
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.tensors import Scalar

TINY = 1e-30
"""Added to denominators that vanish once a frame is solved."""

_STEPS_BETWEEN_WAITS = 64
_WORTH_DROPPING = 0.7  # solved frames leave the batch once no more than this share goes on


def solve_regularised(
    observation: Observation, error: Tensor, ridge: Tensor, steps: int, tolerance: Scalar, start: Tensor | None = None
) -> Tensor:
    """Solve (CᴴC + ridge)·e = Cᴴ·error for C = HG, in at most ``steps`` steps of conjugate gradients.

    A frame stops at a residual of ``tolerance`` times its first. Gradients are those of the exact solution:
    they take one more solve, and no memory for the steps.
    """
    linear, spectral_gain = observation.linear, observation.spectral_gain

    def residual(solution: Tensor) -> Tensor:
        return linear.adjoint(error - linear.forward(solution)).addcmul(ridge, solution, value=-1)

    def inverse(vector: Tensor) -> Tensor:
        return _conjugate_gradients(linear, spectral_gain, ridge.detach(), vector, steps, tolerance)

    with torch.no_grad():
        solution = inverse(linear.adjoint(error)) if start is None else start + inverse(residual(start))
    if torch.is_grad_enabled():
        solution = solution + _GradientThrough.apply(residual(solution), inverse)  # type: ignore[no-untyped-call]
    return solution


def _conjugate_gradients(
    linear: LinearModel, spectral_gain: Tensor, ridge: Tensor, vector: Tensor, steps: int, tolerance: Scalar
) -> Tensor:
    """In the DFT domain, where the preconditioner is diagonal. It is split between the two sides of the matrix."""
    root, tiny = (spectral_gain + ridge).rsqrt(), ridge.new_full((), TINY)
    size = torch.view_as_real(vector).abs().amax((1, 2))[:, None] + TINY  # gradients come in any size
    residual = linear.to_spectrum(vector * size.reciprocal()) * root
    # Scaled so that every frame is solved at an energy of 1.
    unit = _inner(residual, residual, tiny).sqrt() * tolerance
    unit = unit.clamp_min(TINY**0.5)
    residual = residual * unit.reciprocal()
    outer, shift = (root * linear.outer_gain()).to(vector.dtype), (ridge * root.square()).to(vector.dtype)
    solution, direction, energy = torch.zeros_like(residual), residual, _inner(residual, residual, tiny)
    unsolved = torch.threshold(energy, 1, 0)
    solved, frames = solution, None
    may_ask = not (vector.is_meta or torch.compiler.is_compiling())
    for step in range(1, steps + 1):
        # Asking a GPU stalls it, so it is asked rarely: never within a layer of the usual length.
        if may_ask and (vector.is_cpu or step % _STEPS_BETWEEN_WAITS == 0):
            going = unsolved[:, 0].nonzero()[:, 0]
            if not len(going):
                break
            if len(going) <= _WORTH_DROPPING * len(unsolved):
                solved = solution if frames is None else solved.index_copy(0, frames, solution)
                frames, linear = going if frames is None else frames[going], linear[going]
                state = solution, residual, direction, energy, unsolved, outer, shift
                solution, residual, direction, energy, unsolved, outer, shift = (one[going] for one in state)
        image = (outer * linear.inner_normal(outer * direction)).addcmul_(shift, direction)
        length = unsolved / _inner(direction, image, tiny)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        energy, previous = _inner(residual, residual, tiny), energy
        unsolved = torch.threshold(energy, 1, 0)
        direction = residual.addcmul(unsolved / previous, direction)
    solved = solution if frames is None else solved.index_copy(0, frames, solution)
    return linear.from_spectrum(solved * (root * unit)) * size


class _GradientThrough(torch.autograd.Function):
    """Zero in value, with the gradient of a self-adjoint ``operator`` applied to its input."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.operator = operator
        return torch.zeros_like(vector)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.operator(gradient.resolve_conj()), None


def _inner(a: Tensor, b: Tensor, least: Tensor) -> Tensor:
    """``least`` + Re aᴴb for each frame, ``[B, 1]``."""
    first, second = (torch.view_as_real(one).flatten(1) for one in (a, b))
    if a.is_cpu:
        return (first * second).sum(1, keepdim=True).add_(least)
    return torch.baddbmm(least, first[:, None], second[..., None])[:, 0]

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


def solve_regularised(
    observation: Observation, error: Tensor, ridge: Tensor, steps: int, tolerance: Scalar, start: Tensor | None = None
) -> Tensor:
    """Solve (CᴴC + ridge)·e = Cᴴ·error for C = HG, in at most ``steps`` steps of conjugate gradients.

    A frame stops at a residual of ``tolerance`` times its first. Gradients are those of the exact solution:
    they take one more solve, and no memory for the steps.
    """

    linear, spectral_gain = observation.linear, observation.spectral_gain

    def residual(solution: Tensor) -> Tensor:
        return observation.adjoint(error - observation.forward(solution)) - ridge * solution

    def inverse(vector: Tensor) -> Tensor:
        return _conjugate_gradients(linear, spectral_gain, ridge, vector, steps, tolerance)

    with torch.no_grad():
        solution = inverse(observation.adjoint(error)) if start is None else start + inverse(residual(start))
    if torch.is_grad_enabled():
        solution = solution + _GradientThrough.apply(residual(solution), inverse)  # type: ignore[no-untyped-call]
    return solution


def _conjugate_gradients(
    linear: LinearModel,
    spectral_gain: Tensor,
    ridge: Tensor,
    vector: Tensor,
    steps: int,
    tolerance: Scalar,
) -> Tensor:
    """In the DFT domain, where the preconditioner is diagonal."""
    preconditioner = (spectral_gain + ridge).reciprocal().to(vector.dtype)
    scale = torch.view_as_real(vector).abs().amax((1, 2))[:, None].clamp_min(TINY)  # gradients come in any size
    solution, residual = torch.zeros_like(vector), linear.to_spectrum(vector * (1 / scale))
    direction = preconditioner * residual
    energy = _inner(residual, direction)
    target = tolerance**2 * energy
    for step in range(1, steps + 1):
        unsolved = energy > target
        # Asking a GPU stalls it, so it is asked rarely: never within a layer of the usual length.
        if (vector.is_cpu or step % _STEPS_BETWEEN_WAITS == 0) and (vector.is_meta or not unsolved.any()):
            break
        image = linear.normal(direction).addcmul_(ridge, direction)
        length = torch.where(unsolved, energy / (_inner(direction, image) + TINY), 0)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(-length, image)
        descent = preconditioner * residual
        energy, previous = _inner(residual, descent), energy
        direction = descent.addcmul_(torch.where(unsolved, energy / (previous + TINY), 0), direction)
    return linear.from_spectrum(solution) * scale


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


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb for each frame, ``[B, 1]``."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).flatten(1).sum(1, keepdim=True)

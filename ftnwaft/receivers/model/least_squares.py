"""The regularised least-squares step under the linear receivers."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ftnwaft.gpu.waits import frames_to_work_on, may_ask, stops_early
from ftnwaft.numerics.banded import Banded
from ftnwaft.numerics.tensors import Scalar, pairs
from ftnwaft.receivers.model.linear import LinearModel
from ftnwaft.receivers.model.observation import Observation

TINY = 1e-30
"""Added to denominators that vanish once a frame is solved."""

_STEPS_BETWEEN_WAITS = 3  # to ask a GPU which frames are solved
_STEPS_BETWEEN_RARE_WAITS = 64  # without early stops: never within a layer of the usual length
_WORTH_DROPPING = 0.7  # solved frames leave the batch once no more than this share goes on
_MOST_STEPS_WITH_GRAM = 64  # many more could reach eigenvalues as small as that matrix's rounding errors


def solve_regularised(
    observation: Observation,
    received: Tensor,
    ridge: Tensor,
    steps: int,
    tolerance: Scalar,
    start: Tensor | None = None,
    known: Tensor | None = None,
) -> Tensor:
    """Solve (CᴴC + ridge)·e = Cᴴ·(received − C·known) for C = HG, in at most ``steps`` steps of conjugate gradients.

    A frame stops at a residual of ``tolerance`` times its first. Gradients are those of the exact solution:
    they take one more solve, and no memory for the steps. Where the observation's noise is coloured, so is the ridge.
    """
    linear = observation.model_to_solve()
    spectral_gain = observation.spectral_gain
    ridge = observation.by_bin(ridge)

    def inverse(vector: Tensor) -> Tensor:
        return _conjugate_gradients(linear, spectral_gain, ridge.detach(), vector, steps, tolerance)

    given = [one for one in (known, None if start is None else start.detach()) if one is not None]
    matched = linear.adjoint(received - linear.forward(sum(given[1:], given[0])) if given else received)
    with torch.no_grad():
        change = inverse(matched if start is None else _less_ridge(linear, matched, ridge, start))
        solution = change if start is None else start + change
    if not torch.is_grad_enabled():
        return solution
    residual = _less_ridge(linear, matched, ridge, solution)  # only its gradient is used
    residual = residual - linear.adjoint(linear.forward(change)) if linear.is_trained else residual
    return solution + _GradientThrough.apply(residual, inverse)  # type: ignore[no-untyped-call,no-any-return]


def _less_ridge(linear: LinearModel, matched: Tensor, ridge: Tensor, solution: Tensor) -> Tensor:
    if ridge.shape[-1] == 1:
        return matched.addcmul(ridge, solution, value=-1)
    return matched - linear.weighted(solution, ridge)


def _conjugate_gradients(
    linear: LinearModel, spectral_gain: Tensor, ridge: Tensor, vector: Tensor, steps: int, tolerance: Scalar
) -> Tensor:
    """In the DFT domain, where the preconditioner is diagonal. It is split between the two sides of the matrix.

    Vectors are pairs of reals ``[B, N, 2]``, and those that take the same operation are stacked. The direction is
    the textbook's over the residual's energy, which leaves no quotients of numbers to work out.
    """
    gram = linear.gram if steps <= _MOST_STEPS_WITH_GRAM else None
    root = (spectral_gain + ridge).rsqrt()
    tiny = ridge.new_full((), TINY)
    root = pairs(torch.complex(root, root))
    outer = root * linear.outer_gain
    factors = torch.stack([outer, root.new_full((), -1).expand_as(root), ridge.unsqueeze(-1) * root.square()])
    residual = pairs(linear.to_spectrum(vector)) * root
    # Scaled so that every frame is solved at an energy of 1.
    share = tolerance.unsqueeze(-1) if isinstance(tolerance, Tensor) else tolerance
    scale = (_inner(residual, residual, tiny) * share**2).clamp_min(torch.finfo(root.dtype).tiny ** 0.5).rsqrt()
    direction = torch.zeros_like(residual)
    residual = residual * scale
    state = torch.stack([direction, residual])
    solved = direction
    frames = None
    asks = may_ask(vector)
    interval = 1 if vector.is_cpu else _STEPS_BETWEEN_WAITS if stops_early(vector) else _STEPS_BETWEEN_RARE_WAITS
    for step in range(1, steps + 1):
        energy = _inner(residual, residual, tiny)
        direction = direction.addcdiv(residual, energy)
        brake = energy.pow(-math.inf)  # 0, or infinite for a solved frame, whose steps then have no length
        if asks and step % interval == 0:
            going = frames_to_work_on(brake.flatten() == 0)
            if not len(going):
                break
            if len(going) <= _WORTH_DROPPING * len(brake):
                solved = state[0] if frames is None else solved.index_copy(0, frames, state[0])
                frames = going if frames is None else frames[going]
                linear, gram = (linear[going], None) if gram is None else (linear, gram[going])
                state, factors = state.index_select(1, going), factors.index_select(1, going)
                direction = direction.index_select(0, going)
                brake = brake[going]
                outer = factors[0]
        scaled = factors * direction  # its last two rows become what a step takes from the solution and the residual
        image = scaled[2].addcmul_(outer, _normal_product(linear, gram, scaled[0]))
        state = state.addcdiv(scaled[1:], _inner(direction, image, brake), value=-1)
        residual = state[1]
    solved = state[0] if frames is None else solved.index_copy(0, frames, state[0])
    return linear.from_spectrum(torch.view_as_complex(solved * root / (scale * linear.block)))


def _normal_product(linear: LinearModel, gram: Banded | None, spectrum: Tensor) -> Tensor:
    samples = linear.from_spectrum(torch.view_as_complex(spectrum))
    return torch.view_as_real(linear.to_spectrum(linear.inner_normal(samples) if gram is None else gram(samples)))


class _GradientThrough(torch.autograd.Function):
    """Zero in value, with the gradient of a self-adjoint ``operator`` applied to its input."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, operator: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.operator = operator
        return torch.zeros_like(vector)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        size = pairs(gradient).abs().amax((1, 2))[:, None] + TINY  # gradients come in any size, and get squared
        return ctx.operator(gradient * size.reciprocal()) * size, None


def _inner(a: Tensor, b: Tensor, least: Tensor) -> Tensor:
    """``least`` + aᵀb for each frame, ``[B, 1, 1]``."""
    if a.is_cpu:
        return (a * b).sum((1, 2), keepdim=True).add_(least)
    return torch.baddbmm(least, a.reshape(len(a), 1, -1), b.reshape(len(a), -1, 1))

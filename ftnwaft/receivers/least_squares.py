"""The regularised least-squares step under the linear receivers."""

import torch
from torch import Tensor

from ftnwaft.receivers.observation import Observation

TINY = 1e-18
"""Added to denominators that vanish once a frame is solved. Its square is still a float32."""


def solve_regularised(
    observation: Observation,
    error: Tensor,
    ridge: Tensor,
    steps: int,
    start: Tensor | None = None,
    tolerance: float = 0.0,
) -> Tensor:
    """Solve (CᴴC + ridge)·e = Cᴴ·error for C = HG by conjugate gradients.

    A frame stops at a residual of ``tolerance`` times its first. With no tolerance all ``steps`` run, and
    the host never waits for the device.
    """
    if start is None:
        solution, residual = torch.zeros_like(error), observation.adjoint(error)
    else:
        solution, residual = start, observation.adjoint(error - observation.forward(start)) - ridge * start
    direction, energy = residual, _inner(residual, residual)
    target = tolerance**2 * energy.detach()
    for step in range(steps):
        if tolerance and step % 8 == 0 and not error.is_meta and bool((energy <= target).all()):
            break
        image = observation.adjoint(observation.forward(direction)) + ridge * direction
        length = (energy > target) * energy / (_inner(direction, image) + TINY)
        solution, residual = solution + length * direction, residual - length * image
        energy, previous = _inner(residual, residual), energy
        direction = residual + (energy > target) * energy / (previous + TINY) * direction
    return solution


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """Re aᴴb for each frame, ``[B, 1]``."""
    return (torch.view_as_real(a) * torch.view_as_real(b)).flatten(1).sum(1, keepdim=True)

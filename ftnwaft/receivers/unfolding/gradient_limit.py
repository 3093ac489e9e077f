"""A bound on what one frame may add to a training step.

Where a detector and an estimator feed each other, a frame on the edge of locking is chaotic. Its gradient grows by
orders of magnitude on the way back through the layers, points anywhere, and drowns that of the whole batch.
"""

from typing import Any

import torch
from torch import Tensor


def with_limited_gradient(values: Tensor, limit: float | None) -> Tensor:
    """The same ``values``. The gradient of each of their rows is cut to a norm of ``limit``."""
    return values if limit is None else _Limited.apply(values, limit)  # type: ignore[no-untyped-call]


class _Limited(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, limit: float) -> Tensor:
        context.limit = limit
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        norm = torch.linalg.vector_norm(gradient, dim=-1, keepdim=True)
        return gradient * (context.limit / norm.clamp_min(context.limit)), None

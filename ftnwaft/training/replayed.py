"""A training step on a GPU as one replayed graph. Its thousands of small operations would each wait for Python."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from ftnwaft.gpu.replay import Replays


def replayed_loss(
    replays: Replays, key: Hashable, owner: nn.Module, loss: Callable[..., Tensor], *inputs: Any
) -> Tensor:
    """``loss(*inputs)``, whose gradients for the ``owner``'s parameters are found with it and handed back later.

    So Lightning accumulates, clips and averages them as ever.
    """
    call = _Call(owner, loss)
    learned = {name: one for name, one in call.named_parameters() if one.requires_grad}

    def with_gradients(*given: Any) -> tuple[Tensor | None, ...]:
        # Autograd ties a parameter to the stream that first used it, and a recording has a stream of its own.
        twins = {name: one.detach().requires_grad_() for name, one in learned.items()}
        value = torch.func.functional_call(call, twins, given)
        return value.detach(), *torch.autograd.grad(value, list(twins.values()), allow_unused=True)

    value, *gradients = replays(key, with_gradients, *inputs)
    reached = {one: gradient for one, gradient in zip(learned.values(), gradients, strict=True) if gradient is not None}
    return _KnownGradients.apply(value, list(reached.values()), *reached)  # type: ignore[no-untyped-call,no-any-return]


class _Call(nn.Module):
    def __init__(self, owner: nn.Module, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.owner = owner
        self.forward = function


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(scale * gradient for gradient in ctx.gradients)

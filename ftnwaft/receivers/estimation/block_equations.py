"""Weighted least squares for the weights of a slot's shapes, summed block by block."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.receivers.estimation.shapes import Shapes

_COLUMNS_AT_ONCE = 2**19  # entries, on a CPU


class Equations(NamedTuple):
    """The normal equations of each block, in its own J·K unknowns."""

    gram: Tensor  # [rows, blocks, J·K, J·K]
    matched: Tensor  # [rows, blocks, J·K]

    def plus(self, other: "Equations") -> "Equations":
        return Equations(self.gram + other.gram, self.matched + other.matched)

    def of_slot(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        """``[rows, Q, K, Q, K]`` and ``[rows, Q, K]``."""
        lift = shapes.lift
        sizes = lift.shape[-1], len(shapes.paths)
        gram = self.gram.to(lift.dtype).unflatten(-1, sizes).unflatten(2, sizes)
        gram = torch.einsum("spi,bsqkil->bqkpl", lift, torch.einsum("sqj,bsjkil->bsqkil", lift, gram))
        return gram, (lift @ self.matched.to(lift.dtype).unflatten(-1, sizes)).sum(1)


def equations(columns: Tensor, cells: Tensor, weights: Tensor) -> Equations:
    """For ``columns`` ``[rows, blocks, J·K, cells]``, and the ``cells`` that they are to match."""
    weighted = columns.conj() * weights.unsqueeze(-2)
    return Equations(weighted @ columns.mT, (weighted @ cells.unsqueeze(-1)).squeeze(-1))


def equations_in(
    domain: Callable[[Tensor], Tensor], shapes: Shapes, signals: Tensor, cells: Tensor, weights: Tensor
) -> Equations:
    """For cells that fill each block, and whose columns would not fit the cache at once."""
    parts = [equations(domain(part), cells[:, which], weights[:, which]) for which, part in columns_of(shapes, signals)]
    return Equations(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))


def columns_of(shapes: Shapes, signals: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Of ``signals`` ``[rows, blocks, K, block]``, for a few blocks each: ``[rows, blocks, J·K, block]``."""
    local = shapes.local
    count = max(1, _COLUMNS_AT_ONCE // (signals[:, 0].numel() * local.shape[1])) if signals.is_cpu else len(local)
    for first in range(0, len(local), count):
        which = slice(first, first + count)
        yield which, turned(signals[:, which], local[which])


def turned(signals: Tensor, local: Tensor) -> Tensor:
    return (signals.unsqueeze(2) * local.unsqueeze(2)).flatten(2, 3)


def local_weights(shapes: Shapes, weights: Tensor) -> Tensor:
    """``[rows, Q, K]`` to ``[rows, blocks, J, K]``."""
    return shapes.lift.mT @ weights.unsqueeze(1)


def fitted(shapes: Shapes, columns: Tensor, weights: Tensor) -> Tensor:
    """What the ``weights`` put into the cells."""
    return (local_weights(shapes, weights).flatten(2).unsqueeze(-2).to(columns.dtype) @ columns).squeeze(-2)


def fitted_variance(shapes: Shapes, columns: Tensor, covariance: Tensor) -> Tensor:
    """The variance of that, for the weights' ``covariance`` ``[rows, Q, K, Q, K]``."""
    lift = shapes.lift
    covariance = torch.einsum("spi,bsjkpl->bsjkil", lift, torch.einsum("sqj,bqkpl->bsjkpl", lift, covariance))
    columns = columns.to(lift.dtype)
    return (columns * (covariance.flatten(4).flatten(2, 3) @ columns.conj())).sum(-2).real

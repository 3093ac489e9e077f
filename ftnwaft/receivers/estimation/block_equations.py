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
        """``[rows, Q, Q, K, K]`` and ``[rows, Q, K]``."""
        lift = shapes.lift
        sizes = lift.shape[-1], len(shapes.paths)
        gram = self.gram.unflatten(-1, sizes).unflatten(2, sizes).transpose(3, 4).to(lift.dtype)
        gram = _mixed(shapes.lift_of_pairs, gram.flatten(1, 3)).unflatten(1, (lift.shape[1], -1))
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
    """The variance of that, for the weights' ``covariance`` ``[rows, Q, Q, K, K]``."""
    blocks, _, count = shapes.lift.shape
    local = _mixed(shapes.lift_of_pairs.T, covariance.flatten(1, 2)).unflatten(1, (blocks, count, count))
    columns = columns.to(local.dtype)
    return torch.sum(columns * (local.transpose(3, 4).flatten(4).flatten(2, 3) @ columns.conj()), -2).real


def _mixed(weights: Tensor, matrices: Tensor) -> Tensor:
    """Sums of ``[rows, count, K, K]``. With real ``weights``, a real product is half the work."""
    parts = torch.view_as_real(matrices.resolve_conj())
    return torch.view_as_complex((weights @ parts.flatten(2)).unflatten(2, parts.shape[2:]))

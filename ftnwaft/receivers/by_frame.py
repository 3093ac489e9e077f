"""Picking, joining and replacing frames, in tuples of tensors and taps that have a row for each frame."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ftnwaft.link.channels.taps import ChannelTaps

T = TypeVar("T")


def picked(value: T, frames: Tensor | slice) -> T:
    return _mapped(lambda rows: rows[frames], value)  # type: ignore[no-any-return]


def joined(parts: Sequence[T]) -> T:
    return parts[0] if len(parts) == 1 else _mapped(lambda *rows: torch.cat(rows), *parts)


def replaced(value: T, frames: Tensor, new: T, wanted: Tensor) -> T:
    """With the ``new`` rows for those of these ``frames`` that are ``wanted``."""

    def change(old: Tensor, rows: Tensor) -> Tensor:
        return old.index_copy(0, frames, rows.where(wanted.reshape(-1, *[1] * (rows.ndim - 1)), old[frames]))

    return _mapped(change, value, new)  # type: ignore[no-any-return]


def _mapped(change: Callable[..., Tensor], *values: Any) -> Any:
    first = values[0]
    if isinstance(first, Tensor):
        return change(*values)
    if isinstance(first, ChannelTaps):
        gains, bare = _mapped(change, *((one.gains, one.bare) for one in values))
        return ChannelTaps(gains, first.delays, bare)
    if isinstance(first, Mapping):
        return {name: _mapped(change, *(one[name] for one in values)) for name in first}
    if isinstance(first, tuple):
        parts = [_mapped(change, *column) for column in zip(*values, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return first

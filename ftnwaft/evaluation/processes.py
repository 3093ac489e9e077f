"""The processes that share an evaluation: one, or all that ``torchrun`` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as distributed

T = TypeVar("T")


@contextmanager
def joined() -> Iterator[None]:
    """Join the launcher's process group, if there is one. Only counts travel, so Gloo serves GPUs too."""
    joining = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _active()
    if joining:
        distributed.init_process_group("gloo")
    try:
        yield
    finally:
        if joining:
            distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if _active() else 0


def gather(value: T) -> list[T]:
    """Every process's value, in the order of their ranks."""
    if not _active():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def _active() -> bool:
    return distributed.is_available() and distributed.is_initialized()

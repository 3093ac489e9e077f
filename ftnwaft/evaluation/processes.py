"""The processes that share a run: one, or all that ``torchrun`` started."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from ftnwaft.errors import InputError

T = TypeVar("T")


@contextmanager
def joined() -> Iterator[None]:
    """Join the launcher's process group, if there is one. Counts travel by Gloo, and gradients on GPUs by NCCL."""
    joining = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ and not active()
    if joining:
        # A group that is still held at exit can abort the process. This module, if first imported later, holds it.
        import_module("torch.distributed.nn")
        with_gpus = torch.cuda.is_available() and distributed.is_nccl_available()
        distributed.init_process_group("cpu:gloo,cuda:nccl" if with_gpus else "gloo")
    try:
        yield
    finally:
        if joining:
            gc.collect()  # and so does a finished trainer
            distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if active() else 0


def gather(value: T) -> list[T]:
    """Every process's value, in the order of their ranks."""
    if not active():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def from_first(find: Callable[[], T]) -> T:
    """What the first process finds, for all. If it refuses, all do."""
    found: Any = None
    try:
        found = find() if rank() == 0 else None
    except InputError as error:
        found = error
    first: T = gather(found)[0]
    if isinstance(first, InputError):
        raise first
    return first


def active() -> bool:
    return distributed.is_available() and distributed.is_initialized()

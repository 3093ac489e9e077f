"""The processes of one run. Under ``torchrun`` the first decides what to run, and hands it to the others."""

import os
from collections.abc import Callable
from typing import TypeVar

from ftnwaft.errors import InputError

T = TypeVar("T")


def launched_together() -> tuple[int, int] | None:
    """The nodes, and the processes on each, if ``torchrun`` or the like started several."""
    total = int(os.environ.get("WORLD_SIZE", 1))
    if total == 1 or "RANK" not in os.environ:
        return None
    local = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return total // local, local


def is_follower() -> bool:
    """Whether this is a process of a distributed run other than the first."""
    if "RANK" in os.environ:
        return os.environ["RANK"] != "0"
    return any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def led_by_first(lead: Callable[[], object]) -> None:
    """The first process calls ``lead``. The others do whatever it passes to :func:`on_all`, until it is done."""
    if not launched_together():
        lead()
        return
    from ftnwaft.evaluation import processes

    with processes.joined():
        if processes.rank() == 0:
            lead()
            processes.gather(None)
            return
        while work := _next_work():
            work()


def on_all(work: Callable[[], T]) -> T:
    """Call ``work``, which must pickle, in every process of :func:`led_by_first`."""
    if launched_together():
        from ftnwaft.evaluation import processes

        processes.gather(work)
    return work()


def _next_work() -> Callable[[], object] | None:
    from ftnwaft.evaluation import processes

    try:
        return processes.gather(None)[0]
    except RuntimeError:
        raise InputError("The first process has stopped; its output says why.") from None

"""The processes of one run. Under ``torchrun`` the first decides what to run, and hands it to the others."""

from collections.abc import Callable
from typing import TypeVar

from ftnwaft.errors import InputError
from ftnwaft.experiments.environment import launched_together

T = TypeVar("T")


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

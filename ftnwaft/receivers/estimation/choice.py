"""Which estimator a link's settings call for."""

from collections.abc import Callable

from ftnwaft.errors import InputError
from ftnwaft.receivers.estimation.interface import Batch, Estimator
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.estimation.slot import SlotEstimator
from ftnwaft.receivers.estimation.textbook import textbook_estimator

_SHIPPED: dict[str, Callable[[Batch], Estimator]] = {
    "joint": JointEstimator,
    "slot": SlotEstimator,
    "textbook": textbook_estimator,
}


def estimator_for(batch: Batch) -> Estimator:
    chosen = batch.bounds.estimator if batch.bounds else "joint"
    estimator: Estimator = (_SHIPPED[chosen] if isinstance(chosen, str) else chosen)(batch)
    if not hasattr(estimator, "transmitter"):
        raise InputError(f"{type(estimator).__name__}.__init__ must call super().__init__(batch).")
    return estimator

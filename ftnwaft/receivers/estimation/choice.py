"""Which estimator a link's settings call for."""

from collections.abc import Callable

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.receivers.estimation.interface import Estimator
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.estimation.textbook import TextbookEstimator
from ftnwaft.receivers.model.transmitter import TransmitterModel
from ftnwaft.tensors import Scalar

_CLASSES: dict[str, Callable[..., Estimator]] = {
    "joint": JointEstimator,
    "textbook": TextbookEstimator,
}


def channel_estimator(
    transmitter: TransmitterModel, csi: EstimatedCsi, received: Tensor, attempt: int = 0, noise: Scalar | None = None
) -> Estimator:
    kind = _CLASSES[csi.estimator]
    if not csi._traits.needs_noise_variance:
        return kind(transmitter, csi, received, attempt)
    if noise is None:
        raise InputError(f"csi.estimator={csi.estimator} must be given the noise variance: give it, or use joint.")
    return kind(transmitter, csi, received, noise)

"""Which estimator a link's settings call for."""

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.receivers.estimation.dense import DenseEstimator
from ftnwaft.receivers.estimation.interface import Estimator
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.estimation.textbook import TextbookEstimator
from ftnwaft.receivers.model.transmitter import TransmitterModel
from ftnwaft.tensors import Scalar


def channel_estimator(
    transmitter: TransmitterModel, csi: EstimatedCsi, received: Tensor, attempt: int = 0, noise: Scalar | None = None
) -> Estimator:
    if csi.estimator != "textbook":
        return {"joint": JointEstimator, "dense": DenseEstimator}[csi.estimator](transmitter, csi, received, attempt)
    if noise is None:
        raise InputError("csi.estimator=textbook must be told the noise variance: give it, or set csi.estimator=joint.")
    return TextbookEstimator(transmitter, csi, received, noise)

"""Which estimator a link's settings call for."""

from torch import Tensor

from ftnwaft.channels.csi import EstimatedCsi
from ftnwaft.receivers.knowledge.dense import DenseEstimator
from ftnwaft.receivers.knowledge.estimator import Estimator
from ftnwaft.receivers.knowledge.joint import JointEstimator
from ftnwaft.receivers.model.transmitter import TransmitterModel


def channel_estimator(
    transmitter: TransmitterModel, csi: EstimatedCsi, received: Tensor, attempt: int = 0
) -> Estimator:
    return {"joint": JointEstimator, "dense": DenseEstimator}[csi.estimator](transmitter, csi, received, attempt)

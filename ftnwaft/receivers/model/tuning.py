"""The values that a detector may set for the joint estimator in each layer."""

from collections.abc import Mapping
from typing import NamedTuple

from ftnwaft.tensors import Scalar


class Tuning(NamedTuple):
    posterior_share: Scalar  # in the symbols that the fit takes as known
    pattern_weight: Scalar  # of the received power's pattern, in the channel's fit
    pattern_blur: Scalar  # how far the estimate's own error blurs that pattern
    delay_pooling: Scalar  # of neighbouring delays' powers, while the symbols are uncertain
    power_floor: Scalar  # under each delay's power, as a share of the weakest that can be seen
    delay_decay: Scalar  # of the prior power, for each symbol of delay
    amplifier_step: Scalar  # the step size of the amplifier's update
    gain_step: Scalar  # that of the linear gain's update, where the channel is known
    noise_gain: Scalar  # on the noise variance that the detector gets
    error_share: Scalar  # of the estimate's own error, which is added to that


class TunedValue(NamedTuple):
    field: str
    start: float  # untrained
    ceiling: float  # of what training may choose


ESTIMATION = {
    "blend": TunedValue("posterior_share", 0.5, 1),
    "shape": TunedValue("pattern_weight", 1.0, 3),
    "caution": TunedValue("pattern_blur", 2.0, 32),
    "pooling": TunedValue("delay_pooling", 0.5, 4),
    "revival": TunedValue("power_floor", 0.03, 4),
    "decay": TunedValue("delay_decay", 0.05, 1),
    "stride": TunedValue("amplifier_step", 0.7, 2),
    "reach": TunedValue("gain_step", 1.5, 6),
    "noise": TunedValue("noise_gain", 1.0, 8),
    "doubt": TunedValue("error_share", 0.3, 8),
}
"""By the names that checkpoints, ``layer_values`` and TensorBoard have for them."""


def tuning_of(values: Mapping[str, Scalar], factors: Mapping[str, float]) -> Tuning:
    """From a layer's ``values`` by their stored names, times any ``factors`` by field."""
    return Tuning(
        **{one.field: values.get(name, one.start) * factors.get(one.field, 1.0) for name, one in ESTIMATION.items()}
    )

"""The per-layer values of the joint estimator, which a detector may set. They were tuned on links drawn at random."""

from collections.abc import Mapping
from typing import NamedTuple

from ftnwaft.numerics.tensors import Scalar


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


class Range(NamedTuple):
    start: float  # untrained
    ceiling: float  # of what training may choose


ESTIMATION = {
    "posterior_share": Range(0.2, 0.4),
    "pattern_weight": Range(1.0, 3),
    "pattern_blur": Range(0.6, 9.6),
    "delay_pooling": Range(0.2, 1.6),
    "power_floor": Range(0.15, 20),
    "delay_decay": Range(0.05, 1),
    "amplifier_step": Range(0.7, 2),
    "gain_step": Range(1.0, 4),
    "noise_gain": Range(0.8, 6.4),
    "error_share": Range(0.03, 0.8),
}

# Retries differ in how firmly the power's pattern holds the fit. Too little leaves it to a weak pilot, and too much can
# hold it at the channel's mirror image.
ATTEMPTS: tuple[Mapping[str, float], ...] = (
    {},
    {"posterior_share": 5.0, "pattern_weight": 2.0, "pattern_blur": 5 / 6},
    {"posterior_share": 5.0, "pattern_weight": 0.0},
)
# Where each symbol keeps to a part of the band, only its posterior holds what its own sample says of the channel.
_WITHIN_SUBBANDS = {"posterior_share": 5.75}
_WITH_KNOWN_CHANNEL = {"noise_gain": 1.25, "error_share": 3.0}


def range_factors(has_subbands: bool, knows_channel: bool, attempt: int = 0) -> dict[str, float]:
    """What stretches the ranges above on a link. One set of trained weights so serves every link."""
    factors = dict(ATTEMPTS[attempt])
    factors |= _WITHIN_SUBBANDS if has_subbands else {}
    factors |= _WITH_KNOWN_CHANNEL if knows_channel else {}
    return factors


def tuning_of(values: Mapping[str, Scalar], factors: Mapping[str, float]) -> Tuning:
    """A layer's ``values``, and the untrained ones for those that it lacks."""
    return Tuning(**{name: values.get(name, one.start * factors.get(name, 1.0)) for name, one in ESTIMATION.items()})

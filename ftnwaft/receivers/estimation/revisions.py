"""The joint estimator's constants, as they are today and as runs that were stored without a ``revision`` had them.

Today's were set by hand, near a flat optimum on links that were drawn at random.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ftnwaft.receivers.estimation.amplifier_fit import MOST_GAIN_STEPS


class Revision(NamedTuple):
    first_updates: int  # before a detector has run; the amplifier joins half-way
    leakage: float  # of a tile's power, spread by its window over all the others
    levelling: float  # the power to which the surprise's own level is taken out of its pattern
    burst_exponent: float  # a stretch of time whose surprise is s times the frame's has its weights divided by s^this
    sparsity: float  # times the channel's degrees of freedom for each symbol: see ChannelFit.sparsity
    learns_doppler: bool  # each delay's spectrum; otherwise all are taken for scatter
    attempts: tuple[Mapping[str, float], ...]
    """Factors on the tuning of each attempt. They differ in how firmly the power's pattern holds the fit: too little
    leaves it to a weak pilot, and too much can hold it at the channel's mirror image."""
    within_subbands: Mapping[str, float]
    """Those that take their place where each symbol keeps to a part of the band."""
    with_known_channel: Mapping[str, float]
    """And where only the amplifier is learned."""


_EVERY_ATTEMPT = {
    "posterior_share": 0.4,
    "pattern_blur": 0.3,
    "delay_pooling": 0.4,
    "power_floor": 5.0,
    "noise_gain": 0.8,
    "error_share": 0.1,
}

FIRST = Revision(
    first_updates=6,
    leakage=0.01,
    levelling=0.0,
    burst_exponent=0.0,
    sparsity=0.0,
    learns_doppler=False,
    attempts=({}, {"pattern_blur": 4.0, "pattern_weight": 0.5}, {"pattern_weight": 0.0}),
    within_subbands={},
    with_known_channel={},
)
SECOND = Revision(
    first_updates=10,
    leakage=0.003,
    levelling=0.75,
    burst_exponent=0.5,
    sparsity=1.0,
    learns_doppler=True,
    attempts=(
        _EVERY_ATTEMPT,
        _EVERY_ATTEMPT | {"pattern_weight": 2.0, "pattern_blur": 0.25, "posterior_share": 2.0},
        _EVERY_ATTEMPT | {"pattern_weight": 0.0, "posterior_share": 2.0},
    ),
    # There a symbol's own sample shows the channel, and only its posterior holds what that says.
    within_subbands={"posterior_share": 2.3},
    # The gain's tuned step is its longest, as gain_change lengthens it by up to this much.
    with_known_channel={"noise_gain": 1.0, "error_share": 0.3, "gain_step": 1 / MOST_GAIN_STEPS},
)


def revision_of(number: int) -> Revision:
    return FIRST if number == 1 else SECOND

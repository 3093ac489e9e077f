"""How a detector and an estimator work together. ``FullReceiver`` joins them.

An :class:`Estimator` turns beliefs about the symbols into an observation. A detector declares its side as a
:class:`Cooperation`. One that refines asks ``observation.refined(…)`` between its layers; any other is called in turns
with the estimator.

Every receiver's ``forward`` takes (received, channel, noise variance), and users' subclasses hand those on to
``observe``. So the estimator reaches ``observe`` as :class:`EstimatedTaps`: ordinary taps to all other code.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.receivers.model.messages import Beliefs, Detection, Gaussian
from ftnwaft.receivers.model.observation import Observation, Values
from ftnwaft.receivers.model.transmitter import Taps, TransmitterModel
from ftnwaft.tensors import Scalar


class Cooperation(NamedTuple):
    """What a detector offers an estimator."""

    refines: bool  # it asks for a better observation between its layers
    start_values: Callable[[], Values]  # those that training has set for the first estimate
    estimate_and_detect: Callable[..., Detection | None] | None = None
    """Both in one kernel, for (received, bounds, attempt, any prior LLRs). It returns None where it has none."""

    def refines_with(self, csi: EstimatedCsi | None) -> bool:
        return csi is not None and self.refines and csi._traits.uses_symbols


class Estimate(NamedTuple):
    channel: ChannelTaps
    noise_variance: Tensor  # [B]
    disturbance: Tensor  # [B], with what the estimate's own error adds
    fading: Tensor | None  # [B, delays, N], on the estimator's grid; None if the channel was told


class Estimator:
    """For one batch of frames. Each call goes on from the last. ``attempt`` counts the starts before this one."""

    ends_when_still = False
    """Whether its estimate has converged once the symbols have, so that a detector may stop there."""
    absorbed: Tensor | None = None
    """What the fit has taken out of the samples by matching the symbols' errors. A detector must see it."""

    def __init__(self, transmitter: TransmitterModel, received: Tensor, attempt: int) -> None:
        self.transmitter = transmitter
        self.attempt = attempt
        self.rows = transmitter.rows
        self.received = self.rows.of_received(received)

    def start(self, symbols: Gaussian, values: Values) -> None:
        """The first estimate, from the pilot and what is known of the symbols apart from these samples."""
        raise NotImplementedError

    def refine(self, beliefs: Beliefs, values: Values) -> None:
        """A better one, from what a detector has made of the last."""
        raise NotImplementedError

    def estimate(self) -> Estimate:
        raise NotImplementedError

    def operators(self) -> tuple[Taps, Tensor]:
        """The estimate's channel and disturbance, as rows and in the form that is cheapest to apply."""
        found = self.estimate()
        return self.rows.of_channel(found.channel, len(found.disturbance)), found.disturbance

    def observation(self) -> Observation:
        return self.refinable(*self.operators())

    def refinable(self, taps: Taps, noise: Scalar) -> Observation:
        return Observation(self.transmitter, self.restored(), taps, noise, self.observe, self.ends_when_still)

    def restored(self) -> Tensor:
        return self.received if self.absorbed is None else self.received + self.absorbed

    def observe(self, beliefs: Beliefs, values: Values) -> Observation:
        self.refine(beliefs, values)
        return self.observation()

    def handed_over(self, refining: bool) -> tuple["EstimatedTaps", Tensor]:
        """The channel and noise variance to call a receiver with."""
        taps, _, disturbance, _ = self.estimate()
        return EstimatedTaps(taps.gains, taps.delays, taps.bare, estimator=self, refining=refining), disturbance

    def given(self, received: Tensor) -> Self:
        """A copy that goes on from the present estimate, for the samples that a receiver has passed on."""
        twin = copy.copy(self)
        twin.received = self.rows.of_received(received).to(self.received.dtype)
        return twin


@dataclass(frozen=True, kw_only=True)
class EstimatedTaps(ChannelTaps):
    """Taps that bring their estimator along, through any ``forward`` that hands them on."""

    estimator: Estimator
    refining: bool  # whether the receiver may ask it for better ones

    def observation(self, received: Tensor, noise_variance: Scalar) -> Observation:
        estimator = self.estimator.given(received)
        taps = estimator.operators()[0]
        if self.refining:
            return estimator.refinable(taps, noise_variance)
        return Observation(estimator.transmitter, estimator.received, taps, noise_variance)

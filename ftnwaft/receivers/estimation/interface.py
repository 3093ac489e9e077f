"""What every source of knowledge offers: beliefs about the symbols in, a better observation out."""

import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.receivers.model.messages import Beliefs, Gaussian
from ftnwaft.receivers.model.observation import Observation, Values
from ftnwaft.receivers.model.transmitter import Taps, TransmitterModel
from ftnwaft.tensors import Scalar


class Estimate(NamedTuple):
    channel: ChannelTaps
    noise_variance: Tensor  # [B]
    disturbance: Tensor  # [B], with what the estimate's own error adds
    fading: Tensor | None  # [B, delays, N], on the estimator's grid; None if the channel was told


class Estimator:
    """For one batch of frames. Each call goes on from the last. ``attempt`` counts the starts before this one."""

    uses_symbols = True
    """Whether beliefs about the data improve its estimate, so that :meth:`refine` may be called."""
    ends_when_still = False
    """Whether its estimate has converged once the symbols have, so that a detector may stop there."""
    absorbed: Tensor | None = None
    """What the fit has taken out of the samples by matching the symbols' errors. A detector must see it."""

    def __init__(self, transmitter: TransmitterModel, received: Tensor, attempt: int) -> None:
        self.transmitter, self.attempt, self.rows = transmitter, attempt, transmitter.rows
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
        return found.channel, found.disturbance

    def observation(self) -> Observation:
        return Observation(self.transmitter, self.restored(), *self.operators(), self.observe, self.ends_when_still)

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
        knowledge = (estimator.observe, estimator.ends_when_still) if self.refining else (None, False)
        samples = estimator.restored() if self.refining else estimator.received
        return Observation(estimator.transmitter, samples, estimator.operators()[0], noise_variance, *knowledge)

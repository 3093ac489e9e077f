"""What an estimator is given, and what it returns. ``FullReceiver`` joins it with a detector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.numerics.tensors import Scalar, resident
from ftnwaft.receivers.model.messages import Beliefs, Gaussian
from ftnwaft.receivers.model.observation import Observation, Values
from ftnwaft.receivers.model.transmitter import Taps, TransmitterModel


class Estimate(NamedTuple):
    """What is known of B frames' channel and noise.

    Attributes:
        channel: `ChannelTaps`, on the scale of `Frames.channel`. A learned amplifier's gain is part of them.
        noise_variance: σ² `[B]`.
        disturbance: What a detector should take as noise `[B]`, with the estimate's own error. None is σ².
        state: Anything else that the estimator wants back in the next pass: tensors by name, each `[B, …]`.
    """

    channel: ChannelTaps
    noise_variance: Tensor
    disturbance: Tensor | None = None
    state: Mapping[str, Tensor] = {}

    @property
    def detector_noise(self) -> Tensor:
        return self.noise_variance if self.disturbance is None else self.disturbance


class Batch(NamedTuple):
    """All that an estimator is given."""

    transmitter: TransmitterModel
    received: Tensor
    bounds: EstimatedCsi | None  # None where the channel is told, and only the amplifier is learned
    channel: ChannelTaps | None = None
    noise_variance: Scalar | None = None
    last: Estimate | None = None  # from the pass before
    attempt: int = 0  # how many starts came before this one


class Estimator:
    """Estimates the channel of one batch of frames. Subclasses write ``estimate``.

    Args:
        batch: The frames and the receiver's model of the transmitter. A subclass only hands it on.

    Attributes:
        received: The samples, `[B, N]` or `[B, antennas, N]`.
        bounds: The link's `EstimatedCsi`, with every bound filled in.
        uses_symbols: Whether beliefs about the data improve its estimate. If not, it is asked once in each pass.
    """

    uses_symbols = True
    between_passes = False
    ends_when_still = False  # whether it has converged once the symbols have, so that a detector may stop there
    factors: Mapping[str, float] = {}  # on the ranges of its per-layer values
    absorbed: Tensor | None = None  # what it took out of the samples by matching the symbols' errors

    def __init__(self, batch: Batch) -> None:
        self.received = batch.received
        self.bounds = batch.bounds
        self.transmitter = batch.transmitter
        self.rows = batch.transmitter.rows
        self.samples = self.rows.of_received(batch.received)
        self.handed_over: ChannelTaps | None = None
        self._latest = batch.last

    @property
    def follows_layers(self) -> bool:
        """Whether a layered detector asks it again after each layer."""
        return self.uses_symbols and not self.between_passes

    def estimate(self, belief: Gaussian, last: Estimate | None) -> Estimate:
        """A new estimate. It is called before each pass, and between a detector's layers or turns.

        Args:
            belief: The data symbols' means `[B, symbols]` and their variance `[B, 1]`: at first 0 and 1.
            last: What it last returned for these frames. None at first.
        """
        raise InputError(f"{type(self).__name__} needs a method estimate(self, belief, last).")

    def doppler_basis(self) -> Tensor:
        """Functions ``[count, N]`` of which a tap within the bounds is a sum. Guards between blocks count as time."""
        assert self.bounds
        layout = self.rows.layout
        basis = self.bounds.basis(self.rows.n, None if layout is None else layout.recorded_on_cpu)
        return resident(basis, self.samples.device, self.samples.dtype)

    def sent(self, belief: Gaussian, delays: Sequence[int]) -> Tensor:
        """The signal that the belief and the pilot lead to expect, at each delay: ``[B, delays, N]``.

        It has passed the amplifier and both filters. So ``received`` is the sum over the delays of this times the
        channel's taps, plus noise and what the belief misses.

        Args:
            belief: The data symbols' means `[B, symbols]` and their variance `[B, 1]`.
            delays: Whole delays in symbols.
        """
        if any(delay % 1 for delay in delays):
            raise InputError(f"sent takes whole delays, not {list(delays)}: a path between them is a sum of several.")
        transmitter = self.transmitter
        samples = transmitter.modulator.forward(belief.mean)
        output = transmitter.shaped(samples) + transmitter.expected_distortion(samples, belief.variance)[0]
        signal = transmitter.gain * transmitter.filtered(output, halves=False)[0]
        return self.rows.recorded(torch.stack([signal.roll(int(delay), -1) for delay in delays], 1))

    # The receive loop calls what follows. An estimator that is called in every layer may override it to save work.

    def start(self, belief: Gaussian, values: Values) -> None:
        self._latest = self._checked(self.estimate(belief, self._latest))

    def refine(self, beliefs: Beliefs, values: Values) -> None:
        mean, variance = beliefs.posterior
        self._latest = self._checked(self.estimate(Gaussian(mean, variance.mean(-1, keepdim=True)), self._latest))

    def latest(self) -> Estimate:
        assert self._latest is not None
        return self._latest

    def operators(self) -> tuple[Taps, Tensor]:
        """As rows, and in the form that is cheapest to apply."""
        found = self.latest()
        return self.rows.of_channel(found.channel, len(self.received)), found.detector_noise

    def first_observation(self, received: Tensor, noise: Scalar, refines: bool) -> Observation:
        """Of the samples as a receiver's own forward has passed them on."""
        samples = self.rows.of_received(received).to(self.samples.dtype)
        if not (refines and self.follows_layers):
            return Observation(self.transmitter, samples, self.operators()[0], noise)
        self.received, self.samples = received, samples
        return self._refinable(self.operators()[0], noise)

    def observation(self) -> Observation:
        return self._refinable(*self.operators())

    def _checked(self, found: Estimate) -> Estimate:
        name = f"{type(self).__name__}.estimate"
        if not (isinstance(found, Estimate) and isinstance(found.channel, ChannelTaps)):
            raise InputError(f"{name} must return Estimate(ChannelTaps(gains, delays), noise_variance).")
        gains, noise = found.channel.gains, found.detector_noise
        shape = [*self.received.shape[:-1], len(found.channel.delays), self.rows.n]
        if list(gains.shape) != shape or not gains.is_complex():
            raise InputError(f"{name} returned {gains.dtype} taps of shape {list(gains.shape)}: use complex {shape}.")
        for key, one in {"noise_variance": found.noise_variance, "disturbance": noise, **found.state}.items():
            if not (isinstance(one, Tensor) and one.shape[:1] == gains.shape[:1]):
                raise InputError(f"{name} returned {key} without a row for each of its {len(gains)} frames.")
        if gains.is_cpu and self.received.isfinite().all() and not (gains.isfinite().all() and (noise >= 0).all()):
            raise InputError(f"{name} returned taps that are not finite, or a noise variance below 0.")
        return found

    def _refinable(self, taps: Taps, noise: Scalar) -> Observation:
        restored = self.samples if self.absorbed is None else self.samples + self.absorbed
        return Observation(self.transmitter, restored, taps, noise, self._refined, self.ends_when_still, self.factors)

    def _refined(self, beliefs: Beliefs, values: Values) -> Observation:
        self.refine(beliefs, values)
        return self.observation()

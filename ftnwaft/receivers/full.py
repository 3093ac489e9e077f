"""The receive loop: an estimator, a detector and a decoder, each of which hands on what it has found."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.gpu.waits import frames_to_work_on, stops_early
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.coding.ldpc import CERTAIN
from ftnwaft.link.link import Link
from ftnwaft.numerics.tensors import Scalar, mean_power
from ftnwaft.receivers.base import Receiver, UnrolledReceiver
from ftnwaft.receivers.by_frame import joined, picked, replaced
from ftnwaft.receivers.estimation.choice import estimator_for
from ftnwaft.receivers.estimation.interface import Batch, Estimate, Estimator
from ftnwaft.receivers.model.messages import Beliefs, Detection, Gaussian, LayerOutput, first_belief, predicted_ber

_ESTIMATOR_ENTRIES = 2**22  # of the largest matrix that a CPU's batch of frames may need
_SYMBOLS_AT_ONCE = 2**14  # keeps the estimator's arrays in the cache
_BETWEEN_TURNS = {"pattern_weight": 0.5}  # a posterior leaves less unexplained than its variance says
_DOUBTFUL_BERS = (0.004, 0.08)  # the predicted BER that calls for each retry
_LEAST_MOVE = 0.1  # of the noise: an estimate that changes by less is not worth another pass
_TRAINED_ROUNDS = 2  # more would slow each step, and hardly change what the detector meets
_MIN_MISFIT_RATIO = 1.15  # two detections that are equally good differ by less


class Reception(NamedTuple):
    """All that a `FullReceiver` has found in B frames.

    Attributes:
        detection: The `Detection`. With a code, its bits and LLRs are those of the information bits.
        estimate: The `Estimate` that the detector ended with. With perfect CSI, what was given.
        retried: Which frames `[B]` were detected again from another first estimate.
        checks_hold: Which frames `[B]` meet all parity checks of the code. None without a code.
    """

    detection: Detection
    estimate: Estimate
    retried: Tensor
    checks_hold: Tensor | None


class _Given(NamedTuple):
    received: Tensor
    channel: ChannelTaps | None
    noise_variance: Scalar | None


class _Found(NamedTuple):
    detection: Detection
    estimate: Estimate | None  # None unless it is wanted


class FullReceiver(Receiver):
    """Samples in, the link's own bits out. Every detection is made by ``detector``.

    With ``link.csi`` it estimates the channel and noise, and ignores any that it is given; only the textbook
    estimator takes the noise. With ``link.code`` its ``bits`` and ``llr`` are those of the information bits, and a
    detector that takes priors iterates with the decoder. On a plain link it is the detector itself.

    Args:
        detector: Any receiver. It makes every detection.
        csi: Other bounds on the channel than the link's.

    Examples:
        >>> import ftnwaft as fw
        >>> link = fw.Link(csi=fw.EstimatedCsi())
        >>> frames = link.sample(2, snr_db=35, generator=torch.Generator().manual_seed(0))
        >>> torch.equal(FullReceiver(fw.Ep(link))(frames.received).bits, frames.bits)
        True
    """

    def __init__(self, detector: Receiver, csi: EstimatedCsi | None = None) -> None:
        super().__init__(detector.link)
        self.detector = detector
        self.rare_failure_ber = detector.rare_failure_ber
        self._own_csi = csi
        self.csi = self._bounds()
        self.last_retried = torch.zeros(0, dtype=torch.bool)  # for each frame of the last call
        self._coded_llr: Tensor | None = None

    @property
    def retried(self) -> int:
        """How many frames of the last call were detected again from another first estimate."""
        return int(self.last_retried.sum())

    @property
    def checks_hold(self) -> Tensor:
        """For each frame ``[B]`` of the last call, whether all parity checks of the code hold."""
        if self.link.code is None or self._coded_llr is None:
            raise InputError("checks_hold needs a link with a code, and a call of this receiver.")
        return self.link.code.checks_hold(self._coded_llr)

    def on(self, link: Link) -> Self:
        twin = super().on(link)
        twin.csi = twin._bounds()
        return twin

    def forward(
        self, received: Tensor, channel: ChannelTaps | None = None, noise_variance: Scalar | None = None
    ) -> Detection:
        return self._loop(self._given(received, channel, noise_variance), keeps_estimate=False).detection

    def receive(
        self, received: Tensor, channel: ChannelTaps | None = None, noise_variance: Scalar | None = None
    ) -> Reception:
        """As a call, but with the channel estimate and the code's checks beside the detection."""
        given = self._given(received, channel, noise_variance)
        detection, estimate = self._loop(given, keeps_estimate=True)
        if estimate is None:
            assert given.channel is not None
            noise = torch.as_tensor(given.noise_variance, device=detection.llr.device).expand(len(detection.llr))
            estimate = Estimate(given.channel, noise)
        return Reception(detection, estimate, self.last_retried, self.checks_hold if self.link.code else None)

    def by_layer(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[Detection]:
        """An unrolled detector's output after each layer, ahead of any retry or decoder."""
        return list(map(self._unrolled().detection_of, self.layer_outputs(received, channel, noise_variance)))

    def layer_outputs(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, prior_llr: Tensor | None = None
    ) -> list[LayerOutput]:
        """The same as `LayerOutput`s, which training scores."""
        detector = self._unrolled()
        if not self._estimates:
            return list(detector.layer_outputs(received, channel, noise_variance, prior_llr))
        given = self._given(received, channel, noise_variance)
        prior = [] if prior_llr is None else [prior_llr]
        if self._estimates_between_passes:
            estimator = self._estimator(given, self._last_estimate(given, *prior))
        else:
            estimator = self._estimator(given)
            with torch.set_grad_enabled(torch.is_grad_enabled() and detector.refines and estimator.uses_symbols):
                self._start(estimator, *prior)
        with detector.beside(estimator) as told:
            return list(detector.layer_outputs(*told, prior_llr))

    def _loop(self, given: _Given, keeps_estimate: bool) -> _Found:
        code = self.link.code
        with_prior = code.iterations - 1 if code and self.detector.takes_prior else 0
        later = max(with_prior, self.csi.rounds - 1 if self.csi and self._estimates_between_passes else 0)
        found = self._first_pass(given, keeps_estimate or later > 0)
        frames = torch.arange(len(given.received), device=given.received.device)
        going = torch.ones_like(frames, dtype=torch.bool)
        with torch.no_grad():
            # The detector gets the decoder's LLRs only in as many passes as the code asks for: in the last ones.
            for left in range(later, 0, -1):
                llr = found.detection.llr[frames]
                decoded = code.extrinsic(llr) if code else torch.zeros_like(llr)
                going = going & ((decoded if code else llr).abs().amin(-1) < CERTAIN)
                frames, llr, decoded, going = _still_going(frames, llr, decoded, going)
                if not len(frames):
                    break
                last = picked(found.estimate, frames)
                if self._estimates_between_passes:
                    last, has_moved = self._estimate_again(picked(given, frames), llr + decoded, last)
                    going = going if with_prior else going & has_moved
                    frames, decoded, last, going = _still_going(frames, decoded, last, going)
                if not len(frames):
                    break
                prior = [decoded] if left <= with_prior else []
                again, estimate = self._pass(picked(given, frames), last is not None, *prior, last=last)
                found = replaced(found, frames, _Found(again._replace(llr=again.llr - sum(prior)), estimate), going)
        if code is None:
            return found
        self._coded_llr = found.detection.llr.detach()
        llr = code.decode(self._coded_llr)
        return _Found(Detection(found.detection.symbols.detach(), (llr > 0).to(torch.uint8), llr), found.estimate)

    def _estimate(self, given: _Given, posterior: Tensor | None = None, last: Estimate | None = None) -> Estimate:
        """Between passes, from the ``posterior`` LLRs of the coded bits."""
        parts = []
        for frames in self._cache_sized(given.received):
            estimator = self._estimator(picked(given, frames), picked(last, frames))
            belief, _ = first_belief(self.link.constellation, estimator.transmitter.no_symbols(estimator.received))
            if posterior is not None:
                belief = Gaussian(*self.link.constellation.moments(posterior[frames]))
            parts.append(estimator.estimate(belief, picked(last, frames)))
        return joined(parts)

    def _estimate_again(self, given: _Given, posterior: Tensor, last: Estimate | None) -> tuple[Estimate, Tensor]:
        """With the frames ``[B]`` for which it differs enough from the ``last`` to detect them again."""
        assert last is not None
        estimate = self._estimate(given, posterior, last)
        change = mean_power(estimate.channel.gains - last.channel.gains).flatten(1).sum(1)
        level = mean_power(given.received).flatten(1).mean(1) / last.channel.mean_power()[:, 0].clamp_min(1e-30)
        moved = change * level + (estimate.detector_noise - last.detector_noise).abs()
        return estimate, moved > _LEAST_MOVE * estimate.detector_noise

    @torch.no_grad()
    def _last_estimate(self, given: _Given, *prior: Tensor) -> Estimate:
        """That which the last of a few passes starts from, were the frames uncoded."""
        estimate = self._estimate(given)
        for _ in range(min(self.csi.rounds if self.csi else 1, _TRAINED_ROUNDS) - 1):
            llr = self._detect(self._estimator(given, estimate), *prior).llr
            estimate = self._estimate(given, llr, estimate)
        return estimate

    def _first_pass(self, given: _Given, keeps_estimate: bool) -> _Found:
        """Now and then a wrong estimate and wrong symbols confirm each other, so frames left in doubt start again.

        The new result stands if it explains the samples clearly better.
        """
        best = self._pass(given, keeps_estimate)
        self.last_retried = torch.zeros(len(given.received), dtype=torch.bool, device=given.received.device)
        retries = self.csi.retries if self.csi and self.csi.estimator == "joint" and self.detector.refines else 0
        for attempt, doubtful_ber in enumerate(_DOUBTFUL_BERS[:retries], 1):
            doubtful = predicted_ber(best.detection.llr) > doubtful_ber
            self.last_retried |= doubtful
            if len(frames := frames_to_work_on(doubtful)):
                part = picked(given, frames)
                with torch.no_grad():
                    again = self._pass(part, keeps_estimate, attempt=attempt)
                    new, old = (
                        self._misfit(part, bits) for bits in (again.detection.bits, best.detection.bits[frames])
                    )
                best = replaced(best, frames, again, doubtful[frames] & (_MIN_MISFIT_RATIO * new < old))
        return best

    def _pass(
        self, given: _Given, keeps_estimate: bool, *prior: Tensor, last: Estimate | None = None, attempt: int = 0
    ) -> _Found:
        if not self._estimates:
            return _Found(Detection(*self.detector(*given, *prior)), None)
        if self._estimates_between_passes:
            estimate = last or self._estimate(given)
            return _Found(self._detect(self._estimator(given, estimate), *prior), estimate)
        parts = []
        for frames in self._cache_sized(given.received):
            estimator = self._estimator(picked(given, frames), picked(last, frames), attempt)
            own_prior = picked(prior, frames)
            if (detection := self.detector.estimate_and_detect(estimator, *own_prior)) is None:
                self._start(estimator, *own_prior)
                detection = self._detect(estimator, *own_prior)
            parts.append(_Found(detection, estimator.latest() if keeps_estimate else None))
        return joined(parts)

    def _start(self, estimator: Estimator, *prior: Tensor) -> None:
        """A detector that does not refine the estimate between its layers takes turns with the estimator here."""
        constellation = self.link.constellation
        belief, _ = first_belief(constellation, estimator.transmitter.no_symbols(estimator.received), *prior)
        estimator.start(belief, self.detector.first_values(estimator))
        takes_turns = estimator.uses_symbols and not self.detector.refines
        for _ in range((self.csi or EstimatedCsi()).rounds - 1 if takes_turns else 0):
            mean, variance = constellation.moments(self._detect(estimator, *prior).llr)
            belief = Gaussian(mean, variance.mean(-1, keepdim=True))
            estimator.refine(Beliefs(belief, belief), _BETWEEN_TURNS)

    def _detect(self, estimator: Estimator, *prior: Tensor) -> Detection:
        with self.detector.beside(estimator) as told:
            return Detection(*self.detector(*told, *prior))

    def _misfit(self, given: _Given, bits: Tensor) -> Tensor:
        """The power ``[B]`` that no channel within the bounds explains, were these the bits."""
        parts = []
        for frames in self._cache_sized(given.received):
            estimator = self._estimator(picked(given, frames))
            symbols = self.link.constellation(bits[frames]).to(estimator.samples.dtype)
            estimator.start(Gaussian(symbols, torch.zeros_like(symbols.real[:, :1])), {})
            parts.append(estimator.latest().noise_variance)
        return joined(parts)

    @property
    def _estimates(self) -> bool:
        return self.csi is not None or self.detector.learns_amplifier()

    @property
    def _estimates_between_passes(self) -> bool:
        return self.csi is not None and self.csi.estimator == "slot"

    def _estimator(self, given: _Given, last: Estimate | None = None, attempt: int = 0) -> Estimator:
        received, channel, noise = given
        transmitter = self.detector.transmitter_model_for(received)
        return estimator_for(Batch(transmitter, received, self.csi, channel, noise, last, attempt))

    def _given(self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None) -> _Given:
        """Only what it may know, and with a noise variance for each frame."""
        received, noise = self.tensor_on_link(received), self.tensor_on_link(noise)
        if not isinstance(received, Tensor):
            raise InputError("A receiver takes an array of samples.")
        if isinstance(noise, Tensor) and noise.numel() == 1:
            noise = noise.reshape(1).expand(len(received))
        if self.csi:
            return _Given(received, None, noise if self.csi.estimator == "textbook" else None)
        if channel is None or noise is None:
            raise InputError("Give the channel and the noise variance, or build the link with csi=EstimatedCsi().")
        return _Given(received, channel, noise)

    def _cache_sized(self, received: Tensor) -> list[slice]:
        unknowns = self.csi.unknowns(self.link.n) if self.csi else 1
        in_cache = min(_ESTIMATOR_ENTRIES // unknowns**2, _SYMBOLS_AT_ONCE // self.link.n) // self.link.antennas
        size = max(1, in_cache if received.is_cpu else len(received))
        return [slice(start, start + size) for start in range(0, max(1, len(received)), size)]

    def _unrolled(self) -> UnrolledReceiver:
        if not isinstance(self.detector, UnrolledReceiver):
            raise InputError(f"{type(self.detector).__name__} has no layers.")
        return self.detector

    def _bounds(self) -> EstimatedCsi | None:
        link = self.link
        csi = link.csi
        if self._own_csi is not None:
            csi = self._own_csi.for_channel(link.channel, link.n).for_pilots(link.modulator)
        if csi and not link.has_pilot:
            raise InputError("Estimating the channel needs pilots: build the link with csi or pilot_power.")
        if csi:
            csi.require_to_suit(self.detector.learns_amplifier())
        return csi


def _still_going(*by_frame: Any) -> Any:
    """Each with only the frames that the last of them marks, unless finding those would make a GPU wait."""
    going = by_frame[-1]
    return picked(by_frame, frames_to_work_on(going)) if stops_early(going) else by_frame

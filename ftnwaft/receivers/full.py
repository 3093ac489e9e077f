"""A detector together with the channel estimation and decoding that its link calls for."""

from typing import Self

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.gpu.waits import frames_to_work_on, stops_early
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.coding.ldpc import CERTAIN
from ftnwaft.link.link import Link
from ftnwaft.receivers.base import Receiver, UnrolledReceiver
from ftnwaft.receivers.estimation.choice import channel_estimator
from ftnwaft.receivers.estimation.interface import Estimator
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.model.messages import Beliefs, Detection, Gaussian, LayerOutput, first_belief, predicted_ber
from ftnwaft.tensors import Scalar

_ESTIMATOR_ENTRIES = 2**22  # of the largest matrix that a CPU's batch of frames may need
_SYMBOLS_AT_ONCE = 2**14  # keeps the estimator's arrays in the cache
_BETWEEN_TURNS = {"shape": 0.5}  # a posterior leaves less unexplained than its variance says
_DOUBTFUL_BERS = (0.004, 0.08)  # the predicted BER that calls for each retry
_MIN_MISFIT_RATIO = 1.15  # two detections that are equally good differ by less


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
        self._retried: list[Tensor] = []  # masks over the frames of the last call, in parts
        self._coded_llr: Tensor | None = None

    @property
    def retried(self) -> int:
        """How many frames of the last call were detected again from another first estimate."""
        return sum(int(part.sum()) for part in self._retried)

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
        code = self.link.code
        self._retried = []
        detection = self._detect(received, channel, noise_variance)
        if code is None:
            return detection
        symbols, llr = detection.symbols.detach().clone(), detection.llr.detach().clone()
        unsure = torch.arange(len(llr), device=llr.device)
        open_frames = torch.ones_like(unsure, dtype=torch.bool)[:, None]
        for _ in range(code.iterations - 1 if self.detector.takes_prior else 0):
            prior = code.extrinsic(llr[unsure])
            open_frames = open_frames & (prior.abs().amin(-1, keepdim=True) < CERTAIN)
            if stops_early(llr):
                going = frames_to_work_on(open_frames[:, 0])
                unsure, prior, open_frames = (one[going] for one in (unsure, prior, open_frames))
            if not len(unsure):
                break
            with torch.no_grad():
                again = self._detect(received[unsure], *self._part(channel, noise_variance, unsure), prior)
            symbols[unsure] = torch.where(open_frames, again.symbols, symbols[unsure])
            llr[unsure] = torch.where(open_frames, again.llr - prior, llr[unsure])
        self._coded_llr = llr
        information = code.decode(llr)
        return Detection(symbols, (information > 0).to(torch.uint8), information)

    def by_layer(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[Detection]:
        """An unrolled detector's output after each layer, ahead of any retry or decoder."""
        return [self._unrolled()._detection(output) for output in self._outputs(received, channel, noise_variance)]

    def _outputs(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, *prior: Tensor
    ) -> list[LayerOutput]:
        detector = self._unrolled()
        if self._estimates():
            with torch.set_grad_enabled(torch.is_grad_enabled() and self._refines()):
                channel, noise_variance = self._estimated(received, channel, noise_variance, 0, *prior)
        return list(detector.iterate(detector.observe(received, channel, noise_variance), *prior))

    def _unrolled(self) -> UnrolledReceiver:
        if not isinstance(self.detector, UnrolledReceiver):
            raise InputError(f"{type(self.detector).__name__} has no layers.")
        return self.detector

    def _bounds(self) -> EstimatedCsi | None:
        csi = self.link.csi if self._own_csi is None else self._own_csi.for_channel(self.link.channel, self.link.n)
        if csi and not self.link.has_pilot:
            raise InputError("Estimating the channel needs pilots: build the link with csi or pilot_power.")
        if csi:
            csi._require_to_suit(self.detector._learns_amplifier(), self.link.modulator._pilots is not None)
        return csi

    def _refines(self) -> bool:
        return self.detector._cooperation().refines_with(self.csi)

    def _estimates(self) -> bool:
        """A detector that refines needs no help to learn the amplifier alone."""
        return self.csi is not None or (self.detector._learns_amplifier() and not self.detector.refines)

    def _detect(self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, *prior: Tensor) -> Detection:
        if self.csi is None and (channel is None or noise is None):
            raise InputError("Give the channel and the noise variance, or build the link with csi=EstimatedCsi().")
        if self.csi is None and not self.detector._learns_amplifier():
            detection: Detection = self.detector(received, channel, noise, *prior)
            return detection
        size = max(1, self._frames_in_cache() if received.is_cpu else len(received))
        parts = []
        for start in range(0, max(1, len(received)), size):
            frames = slice(start, start + size)
            told = self._part(channel, noise, frames)
            parts.append(self._estimate_and_detect(received[frames], *told, *(one[frames] for one in prior)))
        return Detection(*map(torch.cat, zip(*parts, strict=True)))

    def _frames_in_cache(self) -> int:
        unknowns = self.csi.unknowns(self.link.n) if self.csi else 1
        return min(_ESTIMATOR_ENTRIES // unknowns**2, _SYMBOLS_AT_ONCE // self.link.n) // self.link.antennas

    def _estimate_and_detect(
        self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, *prior: Tensor
    ) -> Detection:
        """Now and then a wrong estimate and wrong symbols confirm each other, so frames left in doubt start again.

        The new result stands if it explains the samples clearly better.
        """
        best = self._attempt(received, channel, noise, 0, *prior)
        if prior or not (self.csi and self._refines()):
            return best
        retried = torch.zeros(len(received), dtype=torch.bool, device=received.device)
        for attempt, doubtful_ber in enumerate(_DOUBTFUL_BERS[: self.csi.retries], 1):
            doubtful = predicted_ber(best.llr) > doubtful_ber
            retried |= doubtful
            if len(frames := frames_to_work_on(doubtful)):
                with torch.no_grad():
                    again = self._attempt(received[frames], None, None, attempt)
                    new, old = (self._misfit(received[frames], bits) for bits in (again.bits, best.bits[frames]))
                better = (doubtful[frames] & (_MIN_MISFIT_RATIO * new < old))[:, None]
                pairs = zip(best, again, strict=True)
                best = Detection(*(a.index_copy(0, frames, b.where(better, a[frames])) for a, b in pairs))
        self._retried.append(retried)
        return best

    def _attempt(
        self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, attempt: int, *prior: Tensor
    ) -> Detection:
        in_one_kernel = self.detector._cooperation().estimate_and_detect
        if self.csi and in_one_kernel and (found := in_one_kernel(received, self.csi, attempt, *prior)):
            return found
        told = self._estimated(received, channel, noise, attempt, *prior) if self._estimates() else (channel, noise)
        return Detection(*self.detector(received, *told, *prior))

    def _estimator(
        self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, attempt: int
    ) -> Estimator:
        transmitter = self.detector._transmitter(received)
        if self.csi is not None:
            return channel_estimator(transmitter, self.csi, received, attempt, noise)
        assert channel is not None and noise is not None
        return JointEstimator(transmitter, (channel, noise), received)

    def _estimated(
        self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, attempt: int, *prior: Tensor
    ) -> tuple[ChannelTaps, Tensor]:
        """What the detector is told: the first estimate if it refines that itself, else the last of several turns."""
        estimator = self._estimator(received, channel, noise, attempt)
        refining = self._refines()
        constellation = self.link.constellation
        belief, _ = first_belief(constellation, estimator.transmitter.no_symbols(received), *prior)
        estimator.start(belief, self.detector._cooperation().start_values())
        csi = self.csi or EstimatedCsi()
        for _ in range(csi.rounds - 1 if csi._traits.uses_symbols and not refining else 0):
            mean, variance = constellation.moments(self.detector(received, *estimator.handed_over(False), *prior).llr)
            belief = Gaussian(mean, variance.mean(-1, keepdim=True))
            estimator.refine(Beliefs(belief, belief), _BETWEEN_TURNS)
        return estimator.handed_over(refining)

    def _misfit(self, received: Tensor, bits: Tensor) -> Tensor:
        """The power ``[B]`` that no channel within the bounds explains, were these the bits."""
        estimator = self._estimator(received, None, None, 0)
        symbols = self.link.constellation(bits).to(estimator.received.dtype)
        estimator.start(Gaussian(symbols, torch.zeros_like(symbols.real[:, :1])), {})
        return estimator.estimate().noise_variance

    def _part(
        self, channel: ChannelTaps | None, noise: Scalar | None, frames: Tensor | slice
    ) -> tuple[ChannelTaps | None, Scalar | None]:
        own_noise = noise[frames] if isinstance(noise, Tensor) and noise.numel() > 1 else noise
        if self.csi is not None or channel is None:
            return None, own_noise if self.csi and self.csi._traits.needs_noise_variance else None
        return channel[frames], own_noise

"""A detector together with the channel estimation and decoding that its link calls for."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ftnwaft.channels.csi import EstimatedCsi
from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.ep import Ep
from ftnwaft.receivers.estimation import ChannelEstimator
from ftnwaft.receivers.fused.receiver import Fused
from ftnwaft.receivers.messages import Gaussian, LayerOutput
from ftnwaft.receivers.observation import Observation
from ftnwaft.receivers.unrolled import UnrolledReceiver
from ftnwaft.tensors import Scalar
from ftnwaft.waveform.ldpc import CERTAIN

_ESTIMATOR_ENTRIES = 2**22  # of the largest matrix that a batch of frames may need
_FURTHER_ATTEMPTS = ((0.004, False), (0.08, True))  # the predicted BER that calls for each, and whether it whitens
_PATIENT_LAYERS, _CLEARLY = 24, 1.15


class FullReceiver(Receiver):
    """Samples in, the link's own bits out.

    With ``link.csi`` it estimates the channel and noise, and ignores any that it is given; ``csi`` sets other
    bounds than the link's. With ``link.code`` its ``bits`` and ``llr`` are those of the information bits, and a
    detector that takes priors iterates with the decoder. On a plain link it is the detector itself.

    >>> import ftnwaft as fw
    >>> link = fw.Link(csi=fw.EstimatedCsi())
    >>> frames = link.sample(2, snr_db=35, generator=torch.Generator().manual_seed(0))
    >>> torch.equal(FullReceiver(Ep(link))(frames.received).bits, frames.bits)
    True
    """

    def __init__(self, detector: Receiver, csi: EstimatedCsi | None = None) -> None:
        super().__init__(detector.link)
        self.detector, self.rare_failure_ber = detector, detector.rare_failure_ber
        self.csi = self.link.csi if csi is None else csi.for_channel(self.link.channel, self.link.n)
        if self.csi and not self.link.pilot_power:
            raise InputError("Estimating the channel needs pilots: build the link with csi or pilot_power.")

    def forward(
        self, received: Tensor, channel: ChannelTaps | None = None, noise_variance: Scalar | None = None
    ) -> Detection:
        code = self.link.code
        detection = self._detect(received, channel, noise_variance)
        if code is None:
            return detection
        symbols, llr = detection.symbols.detach().clone(), detection.llr.detach().clone()
        unsure = torch.arange(len(llr), device=llr.device)
        for _ in range(code.iterations - 1 if self.detector.takes_prior else 0):
            prior = code.extrinsic(llr[unsure])
            going = prior.abs().amin(-1) < CERTAIN
            unsure, prior = unsure[going], prior[going]
            if not len(unsure):
                break
            with torch.no_grad():
                again = self._detect(received[unsure], *self._part(channel, noise_variance, unsure), prior)
            symbols[unsure], llr[unsure] = again.symbols, again.llr - prior
        information = code.decode(llr)
        return Detection(symbols, (information > 0).to(torch.uint8), information)

    def by_layer(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[Detection]:
        """An unrolled detector's output after each layer, ahead of any decoder."""
        outputs = self._outputs(received, channel, noise_variance)
        return [self.detector._detection(output) for output in outputs]  # type: ignore[operator]

    def _outputs(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[LayerOutput]:
        detector = self.detector
        if not isinstance(detector, UnrolledReceiver):
            raise InputError(f"{type(detector).__name__} has no layers.")
        if self.csi is not None:
            estimator = ChannelEstimator(self.link, self.csi, received)
            if isinstance(detector, Ep):
                return list(_refining_layers(detector, estimator, None))
            with torch.no_grad():
                channel, noise_variance = self._take_turns(estimator)
        return list(detector.iterate(Observation(self.link, received, channel, noise_variance)))

    def _detect(self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, *prior: Tensor) -> Detection:
        if self.csi is None:
            if channel is None or noise is None:
                raise InputError("Give the channel and the noise variance, or build the link with csi=EstimatedCsi().")
            detection: Detection = self.detector(received, channel, noise, *prior)
            return detection
        unknowns = self.csi.unknowns(self.link.n)
        size = max(1, _ESTIMATOR_ENTRIES // (unknowns * max(unknowns, self.link.n)))
        batches = zip(*(part.split(size) for part in (received, *prior)), strict=True)
        parts = [self._estimate_and_detect(ChannelEstimator(self.link, self.csi, one), *rest) for one, *rest in batches]
        return Detection(*map(torch.cat, zip(*parts, strict=True)))

    def _estimate_and_detect(self, estimator: ChannelEstimator, *prior: Tensor) -> Detection:
        plain = self.detector.receiver if isinstance(self.detector, Fused) else self.detector
        if isinstance(plain, Ep):
            best = _refined(plain, estimator, *prior)
            for doubtful_ber, whiten in () if prior else _FURTHER_ATTEMPTS:
                best = _tried_again(best, estimator, doubtful_ber, whiten)
            return best
        detection: Detection = self.detector(estimator.received, *self._take_turns(estimator, *prior), *prior)
        return detection

    def _take_turns(self, estimator: ChannelEstimator, *prior: Tensor) -> tuple[ChannelTaps, Tensor]:
        """The channel and noise for the last round: from the pilot, then from each detection before it."""
        received = estimator.received
        found = estimator.estimate(Gaussian(torch.zeros_like(received), torch.ones_like(received.real[:, :1])))
        for _ in range(estimator.bounds.rounds - 1):
            llr = self.detector(received, found.channel, found.noise_variance + found.error_variance, *prior).llr
            mean, variance = self.link.constellation.moments(llr)
            found = estimator.estimate(Gaussian(mean, variance.mean(-1, keepdim=True)))
        return found.channel, found.noise_variance + found.error_variance

    def _part(
        self, channel: ChannelTaps | None, noise: Scalar | None, frames: Tensor
    ) -> tuple[ChannelTaps | None, Scalar | None]:
        if self.csi is not None or channel is None:
            return None, None
        return channel[frames], noise[frames] if isinstance(noise, Tensor) and noise.numel() > 1 else noise


def _tried_again(first: Detection, estimator: ChannelEstimator, doubtful_ber: float, whiten: bool) -> Detection:
    """Now and then a wrong estimate and wrong symbols confirm each other for good.

    Frames left in doubt start again on the extrinsic beliefs alone, which converge more slowly but rarely lock.
    The new result stands if it explains the samples clearly better.
    """
    doubtful = (torch.sigmoid(-first.llr.detach().abs()).mean(-1) > doubtful_ber).nonzero()[:, 0]
    if not len(doubtful):
        return first
    with torch.no_grad():
        patient = ChannelEstimator(estimator.link, estimator.bounds, estimator.received[doubtful], 0, whiten)
        again = _refined(Ep(estimator.link, layers=_PATIENT_LAYERS, cg_steps=12).to(doubtful.device), patient)
        better = _CLEARLY * patient.misfit(again.bits) < patient.misfit(first.bits[doubtful])
    return Detection(*(old.index_copy(0, doubtful[better], new[better]) for old, new in zip(first, again, strict=True)))


def _refined(detector: Ep, estimator: ChannelEstimator, prior_llr: Tensor | None = None) -> Detection:
    return detector._detection(deque(_refining_layers(detector, estimator, prior_llr), maxlen=1)[0])


def _refining_layers(detector: Ep, estimator: ChannelEstimator, prior_llr: Tensor | None) -> Iterator[LayerOutput]:
    belief, _ = detector.first_belief(estimator.received, prior_llr)
    return detector.iterate(estimator.observe(belief, belief), prior_llr, estimator.observe)

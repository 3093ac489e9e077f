"""A detector together with the channel estimation and decoding that its link calls for."""

from typing import Self

import torch
from torch import Tensor

from ftnwaft.channels.csi import EstimatedCsi
from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.link import Link
from ftnwaft.receivers.base import Receiver, UnrolledReceiver
from ftnwaft.receivers.knowledge.estimated_channel import FIRST_ATTEMPT, RETRIES, Attempt, ChannelEstimator
from ftnwaft.receivers.model.messages import Detection, Gaussian, LayerOutput, first_belief
from ftnwaft.tensors import Scalar
from ftnwaft.waveform.ldpc import CERTAIN

_ESTIMATOR_ENTRIES = 2**22  # of the largest matrix that a batch of frames may need
_MIN_MISFIT_RATIO = 1.15  # two detections that are equally good differ by less


class FullReceiver(Receiver):
    """Samples in, the link's own bits out. Every detection is made by ``detector``.

    With ``link.csi`` it estimates the channel and noise, and ignores any that it is given; ``csi`` sets other
    bounds than the link's. With ``link.code`` its ``bits`` and ``llr`` are those of the information bits, and a
    detector that takes priors iterates with the decoder. On a plain link it is the detector itself.

    >>> import ftnwaft as fw
    >>> link = fw.Link(csi=fw.EstimatedCsi())
    >>> frames = link.sample(2, snr_db=35, generator=torch.Generator().manual_seed(0))
    >>> torch.equal(FullReceiver(fw.Ep(link))(frames.received).bits, frames.bits)
    True
    """

    def __init__(self, detector: Receiver, csi: EstimatedCsi | None = None) -> None:
        super().__init__(detector.link)
        self.detector, self.rare_failure_ber, self._own_csi = detector, detector.rare_failure_ber, csi
        self.csi = self._bounds()
        self.retried = 0
        """How many frames of the last call were detected again from another first estimate."""

    def on(self, link: Link) -> Self:
        twin = super().on(link)
        twin.csi = twin._bounds()
        return twin

    def forward(
        self, received: Tensor, channel: ChannelTaps | None = None, noise_variance: Scalar | None = None
    ) -> Detection:
        code, self.retried = self.link.code, 0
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
        """An unrolled detector's output after each layer, ahead of any retry or decoder."""
        return [self._unrolled()._detection(output) for output in self._outputs(received, channel, noise_variance)]

    def _outputs(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[LayerOutput]:
        detector = self._unrolled()
        if self.csi is not None:
            with torch.set_grad_enabled(torch.is_grad_enabled() and detector.refines):
                channel, noise_variance = self._estimated(self._estimator(received, FIRST_ATTEMPT))
        return list(detector.iterate(detector.observe(received, channel, noise_variance)))

    def _unrolled(self) -> UnrolledReceiver:
        if not isinstance(self.detector, UnrolledReceiver):
            raise InputError(f"{type(self.detector).__name__} has no layers.")
        return self.detector

    def _bounds(self) -> EstimatedCsi | None:
        csi = self.link.csi if self._own_csi is None else self._own_csi.for_channel(self.link.channel, self.link.n)
        if csi and not self.link.pilot_power:
            raise InputError("Estimating the channel needs pilots: build the link with csi or pilot_power.")
        return csi

    def _detect(self, received: Tensor, channel: ChannelTaps | None, noise: Scalar | None, *prior: Tensor) -> Detection:
        if self.csi is None:
            if channel is None or noise is None:
                raise InputError("Give the channel and the noise variance, or build the link with csi=EstimatedCsi().")
            detection: Detection = self.detector(received, channel, noise, *prior)
            return detection
        unknowns = self.csi.unknowns(self.link.n)
        size = max(1, _ESTIMATOR_ENTRIES // (unknowns * max(unknowns, self.link.n)))
        batches = zip(*(part.split(size) for part in (received, *prior)), strict=True)
        retries = self.csi.retries if self.detector.refines and not prior else 0
        parts = [self._estimate_and_detect(retries, *batch) for batch in batches]
        return Detection(*map(torch.cat, zip(*parts, strict=True)))

    def _estimate_and_detect(self, retries: int, received: Tensor, *prior: Tensor) -> Detection:
        """Now and then a wrong estimate and wrong symbols confirm each other, so frames left in doubt start again.

        The new result stands if it explains the samples clearly better.
        """
        best = self.detector(received, *self._estimated(self._estimator(received, FIRST_ATTEMPT), *prior), *prior)
        touched = torch.zeros(len(received), dtype=torch.bool, device=received.device)
        for attempt in RETRIES[:retries]:
            doubtful = (torch.sigmoid(-best.llr.detach().abs()).mean(-1) > attempt.doubtful_ber).nonzero()[:, 0]
            if len(doubtful):
                touched[doubtful], estimator = True, self._estimator(received[doubtful], attempt)
                with torch.no_grad():
                    again = self.detector(estimator.received, *self._estimated(estimator))
                    better = _MIN_MISFIT_RATIO * estimator.misfit(again.bits) < estimator.misfit(best.bits[doubtful])
                best = Detection(
                    *(a.index_copy(0, doubtful[better], b[better]) for a, b in zip(best, again, strict=True))
                )
        self.retried += int(touched.sum()) if retries else 0
        return Detection(*best)

    def _estimator(self, received: Tensor, attempt: Attempt) -> ChannelEstimator:
        assert self.csi is not None
        return ChannelEstimator(self.detector._transmitter(received), self.csi, received, attempt)

    def _estimated(self, estimator: ChannelEstimator, *prior: Tensor) -> tuple[ChannelTaps, Tensor]:
        """What the detector is told: the pilot's estimate if it refines that itself, else the last of several turns."""
        constellation, received = self.link.constellation, estimator.received
        found = estimator.estimate(first_belief(constellation, received, *prior)[0])
        if self.detector.refines:
            return estimator.to_refine(found.channel), found.disturbance
        for _ in range(estimator.bounds.rounds - 1):
            mean, variance = constellation.moments(
                self.detector(received, found.channel, found.disturbance, *prior).llr
            )
            found = estimator.estimate(Gaussian(mean, variance.mean(-1, keepdim=True)))
        return found.channel, found.disturbance

    def _part(
        self, channel: ChannelTaps | None, noise: Scalar | None, frames: Tensor
    ) -> tuple[ChannelTaps | None, Scalar | None]:
        if self.csi is not None or channel is None:
            return None, None
        return channel[frames], noise[frames] if isinstance(noise, Tensor) and noise.numel() > 1 else noise

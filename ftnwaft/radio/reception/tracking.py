"""Following a burst's timing and carrier through a recording."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import phasor, power
from ftnwaft.radio.acquisition.tuner import Tuned
from ftnwaft.radio.burst import Burst
from ftnwaft.receivers.estimation.interface import Batch
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.model.messages import Gaussian
from ftnwaft.receivers.model.transmitter import transmitter_model

_COUNTS = 0.01  # of the strongest tap's power, for a tap to count as a path


@dataclass(frozen=True)
class Track:
    """The middle of the paths in delay and frequency, and how far they spread about it."""

    burst: Burst
    recording: Tuned
    sample: float  # where the burst starts, for the middle delay
    frequency: float  # cycles a sample
    delay_spread: float = math.inf  # symbols to either side
    doppler_spread: float = math.inf  # cycles a frame to either side
    noise_variance: float = math.nan  # of the last frames whose symbols were known

    def widened(self) -> "Track":
        """With room for every path that the link's bounds allow, whichever of them is the middle one now."""
        return replace(self, delay_spread=math.inf, doppler_spread=math.inf)

    def bounds(self) -> EstimatedCsi:
        return self.burst.bounds(self.delay_spread, self.doppler_spread)

    @property
    def frame_samples(self) -> int:
        return self.burst.slot * self.burst.link.pulses.oversampling

    def start_of(self, number: int) -> float:
        """The sample at which data frame ``number`` begins."""
        return self.sample + (len(self.burst.preamble) + number) * self.frame_samples

    def frames_before(self, sample: float) -> int:
        """How many data frames end by then. Their suffix is not needed."""
        link = self.burst.link
        return math.floor(
            (sample + link.guard.suffix * link.pulses.oversampling - self.start_of(0)) / self.frame_samples
        )

    def cut(self, slots: list[int]) -> Tensor:
        """Received samples ``[B, N]``, timed so that the paths fall within :meth:`bounds`."""
        link = self.burst.link
        q = link.pulses.oversampling
        pad = link.pulses.span
        origin = self._window_start()
        starts = (origin + q * (slot * self.burst.slot + link.guard.prefix - pad) for slot in slots)
        length = q * (self.burst.slot - link.guard.prefix - link.guard.suffix + 2 * pad)
        raw = torch.stack([torch.from_numpy(self.recording.read(start, length)) for start in starts])
        centred = raw * phasor(-self.frequency * torch.arange(raw.shape[1], dtype=torch.float64))
        return link.pulses.receive(centred.to(link.device, link.dtype))[
            :, self.burst.recorded - link.guard.prefix + pad
        ]

    def fitted(self, received: Tensor, symbols: Gaussian) -> JointEstimator:
        """The channel and amplifier of frames that :meth:`cut` gave."""
        link = self.burst.link
        transmitter = transmitter_model(link, link.isi_taps, link.antennas, received, link.assumed_amplifier, False)
        estimator = JointEstimator(Batch(transmitter, received, self.bounds()))
        estimator.start(symbols, {})
        return estimator

    def preamble_power(self) -> float:
        """After the receive filter."""
        return float(power(self.cut([0]).to(torch.complex128)).mean())

    def on_preamble(self) -> "Track":
        return self.followed(list(range(len(self.burst.preamble))), self.burst.preamble_symbols())

    def followed(self, slots: list[int], symbols: Tensor) -> "Track":
        """The track that frames with known ``symbols`` show."""
        link = self.burst.link
        wide = self.widened()
        q = link.pulses.oversampling
        turns = link.n / (2 * math.pi)
        found = wide.fitted(wide.cut(slots), Gaussian(symbols, torch.zeros_like(symbols.real[:, :1])))
        fading = found.fading().to(torch.complex128)
        if not link.modulator.is_cyclic:
            fading = fading[..., self.burst.recorded]
        fading = torch.unflatten(fading, -1, (link.modulator.blocks, -1)).movedim(2, 1).flatten(0, 1)  # block by block
        powers = power(fading).mean((0, 2))
        if not powers.max() > 0:
            return self
        paths = (powers > _COUNTS * powers.max()).nonzero()[:, 0]
        earliest = int(paths[0]) / 2
        latest = int(paths[-1]) / 2
        steps = fading.diff()[:, paths]
        fading = fading[:, paths, :-1]
        means = turns * (steps * fading.conj()).imag.mean((0, 2)) / powers[paths]
        widths = (turns**2 * power(steps).mean((0, 2)) / powers[paths] - means.square()).clamp_min(0).sqrt()
        lowest = float((means - widths).min())
        highest = float((means + widths).max())
        return replace(
            self,
            sample=wide._window_start() + q * (earliest + latest) / 2,
            frequency=self.frequency + (lowest + highest) / 2 / (q * link.n),
            delay_spread=(latest - earliest) / 2,
            doppler_spread=(highest - lowest) / 2,
            noise_variance=float(found.latest().noise_variance.mean()),
        )

    def _window_start(self) -> int:
        """Whole samples will do: the estimator's half-symbol grid takes up what is left of the timing."""
        return round(self.sample - self.burst.link.pulses.oversampling * (self.bounds().max_delay or 0) / 2)

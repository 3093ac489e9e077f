"""What a receiver knows of the transmitter."""

import math
from functools import cached_property

from torch import Tensor

from ftnwaft.link import Link
from ftnwaft.tensors import mean_power, power
from ftnwaft.waveform.pulses import CyclicFilter


class TransmitterModel:
    """The amplifier's output is ``gain``·(pulses(s + ``pilot``) + distortion), for data samples s = W·x."""

    def __init__(self, link: Link, like: Tensor) -> None:
        self.link, self._like = link, like
        calibration, data_share = link.calibration(), math.sqrt(1 - link.pilot_power)
        self.drive = link.drive() * data_share
        self.gain = calibration.gain.to(like.device) * data_share
        self.assumed_gain = calibration.assumed_gain.to(like.device) * data_share
        self.distortion_ratio = calibration.distortion_power / power(self.gain)
        self.pilot = link.pilot(like) * (1 / data_share)
        self.waft = link.waft.operator(like)

    def shaped(self, samples: Tensor) -> Tensor:
        """The oversampled waveform of data samples and pilot."""
        return self._transmit_filter.interpolate(samples + self.pilot)

    def distortion(self, samples: Tensor) -> Tensor:
        """d, on the oversampled waveform."""
        return self._distortion_of(self.shaped(samples))

    def expected_distortion(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """E[d] for uncertain samples, and the share ``[B, 1]`` of the distortion's power that this leaves.

        If the mean μ holds a share ρ² of the signal's power, E[d] = ρ³·d(μ/ρ) and a share 1 − ρ⁶ remains. That
        is exact for third-order distortion, and for any amplifier once the symbols are known.
        """
        samples = mean + self.pilot
        known_power = mean_power(samples)
        known = known_power / (known_power + variance)
        root = (known + 1e-12).sqrt()
        waveform = self._transmit_filter.interpolate(samples * root.reciprocal())
        return self._distortion_of(waveform) * (root * known), 1 - known**3

    def filtered(self, waveform: Tensor, halves: bool) -> list[Tensor]:
        """The receive filter's output at the symbol instants, and with ``halves`` also delayed by half a symbol."""
        return [self._receive_filter.decimate(waveform), *([self._late_filter.decimate(waveform)] if halves else [])]

    def _distortion_of(self, waveform: Tensor) -> Tensor:
        amplified: Tensor = self.link.assumed_amplifier(self.drive * waveform)
        return amplified * (1 / self.assumed_gain) - waveform

    @cached_property
    def _transmit_filter(self) -> CyclicFilter:
        return self.link.pulses.transmit_filter(self.link.n, self._like)

    @cached_property
    def _receive_filter(self) -> CyclicFilter:
        return self.link.pulses.receive_filter(self.link.n, self._like)

    @cached_property
    def _late_filter(self) -> CyclicFilter:
        return self.link.pulses.late_receive_filter(self.link.n, self._like)

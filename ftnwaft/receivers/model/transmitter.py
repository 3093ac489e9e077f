"""What a receiver knows of the transmitter."""

import math
from functools import cached_property

from torch import Tensor

from ftnwaft.amplifiers.base import Amplifier
from ftnwaft.tensors import complex_dtype, mean_power
from ftnwaft.transmitter import Transmitter
from ftnwaft.waveform.pulses import CyclicFilter


class TransmitterModel:
    """The amplifier's output is ``gain``·(pulses(s + ``pilot``) + distortion), for data samples s = W·x."""

    def __init__(self, sender: Transmitter, amplifier: Amplifier, isi_taps: int, like: Tensor) -> None:
        like = like.new_empty(0, dtype=complex_dtype(like.dtype))
        self.n, self.constellation, self.pulses, self._like = sender.n, sender.constellation, sender.pulses, like
        self.modulator, self.amplifier = sender.modulator.operator(like), amplifier
        dropped, data_share = self.pulses.span - isi_taps, math.sqrt(1 - sender.pilot_power)
        self.isi = self.pulses.isi(like.device)[dropped : 2 * self.pulses.span + 1 - dropped]
        self.pilot, self.has_pilot = sender.pilot(like) * (1 / data_share), sender.pilot_power > 0
        assumed = sender._response(amplifier)
        # Receivers know the true linear gain, as any channel estimate would include it.
        true = assumed if amplifier is sender.amplifier else sender._response(sender.amplifier)
        self.gain, self.assumed_gain = (one.gain.to(like.device) * data_share for one in (true, assumed))
        self.drive, self.distortion_ratio = sender.drive() * data_share, assumed.distortion_ratio / data_share**2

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
        amplified: Tensor = self.amplifier(self.drive * waveform)
        return amplified * (1 / self.assumed_gain) - waveform

    @cached_property
    def _transmit_filter(self) -> CyclicFilter:
        return self.pulses.transmit_filter(self.n, self._like)

    @cached_property
    def _receive_filter(self) -> CyclicFilter:
        return self.pulses.receive_filter(self.n, self._like)

    @cached_property
    def _late_filter(self) -> CyclicFilter:
        return self.pulses.late_receive_filter(self.n, self._like)

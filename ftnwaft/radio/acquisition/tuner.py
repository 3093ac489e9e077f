"""Bringing a burst to the middle of the band and to the link's own sample rate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.acquisition.notch import Samples
from ftnwaft.radio.burst import Burst

_TRANSITION = 0.05  # of the symbol rate, from the filter's pass band to its stop band
_MARGIN_SYMBOLS = 128  # read on both sides, for the filter to settle
_LOUDER = 6  # than the middle of the burst. Echoes do not lift its edges so far
_QUIET = 0.03  # of the power. With less than this beside the burst, its own skirts are worth more than the filter


@dataclass(frozen=True)
class Tuning:
    ratio: float  # the recording's sample rate over the burst's
    carrier: float  # cycles a recorded sample
    mirrored: bool


@dataclass(frozen=True)
class Tuned:
    """A recording as a radio with the transmitter's carrier and sample rate would have made it."""

    source: Samples
    burst: Burst
    tuning: Tuning

    @property
    def length(self) -> int:
        return round(self.source.length / self.tuning.ratio)

    def read(self, start: int, count: int) -> Array:
        ratio = self.tuning.ratio
        q = self.burst.link.pulses.oversampling
        margin = math.ceil(_MARGIN_SYMBOLS * q * ratio)
        first = math.floor(start * ratio) - margin
        size = fft.next_fast_len(math.ceil(count * ratio) + 2 * margin) or 0
        time = np.arange(size)
        # The fade keeps a strong neighbour from splashing into the band where the stretch is cut.
        fade = np.sin(np.pi / 2 * (2 * np.minimum(time, size - time) / margin).clip(max=1)) ** 2
        centred = self.source.read(first, size) * fade * np.exp(-2j * np.pi * self.tuning.carrier * (first + time))
        spectrum = fft.fft(centred.conj() if self.tuning.mirrored else centred)
        distance = np.abs(fft.fftfreq(size)) * q * ratio
        beyond = (distance - self.burst.band_edge) / _TRANSITION
        power = np.abs(spectrum) ** 2
        if ratio != 1 or power[beyond > 1].sum() > _QUIET * power.sum():
            spectrum *= np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2 * _edge_attenuation(
                power, distance < self.burst.width / 3
            )
        return _evaluated(spectrum, start * ratio - first, ratio, count)


def _edge_attenuation(power: Array, middle: Array) -> Array:
    """The gain that gives up the burst's edges as far as a stronger neighbour reaches into them."""
    level = ndimage.uniform_filter1d(power, 1 + int(middle.sum()) // 32, mode="wrap")
    allowed = _LOUDER * power[middle].mean() + 1e-300
    return np.where(middle, 1, allowed / level.clip(allowed))


def _evaluated(spectrum: Array, first: float, step: float, count: int) -> Array:
    """The signal of ``spectrum`` at ``count`` instants, ``step`` samples apart from ``first`` on."""
    if step == 1:
        return fft.ifft(spectrum)[round(first) : round(first) + count]
    from scipy.signal import zoom_fft  # it takes most of a second to import

    size = len(spectrum)
    instants = first + step * np.arange(count)
    summed = zoom_fft(fft.fftshift(spectrum).conj(), [first, first + step * count], count, fs=size).conj()
    samples: Array = summed * np.exp(-2j * np.pi * (size // 2) * instants / size) / size
    return samples

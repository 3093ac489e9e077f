"""What a recording's spectrum shows: where its signals lie, and how wide they are."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.acquisition.notch import Samples

_BINS = 1024
_AVERAGED = 16  # transforms in one look, short enough for a single burst to show in a long recording
_STANDS_OUT = 2.0  # times the floor
_MOST_BANDS = 6
FREQUENCIES = fft.fftshift(fft.fftfreq(_BINS))


class Band(NamedTuple):
    centre: float  # cycles a sample
    width: float
    over_noise_db: float
    loudest_at: int  # sample


class Survey(NamedTuple):
    """Power in each bin of ``FREQUENCIES``."""

    mean: Array
    highest: Array
    highest_at: Array

    def bands(self) -> list[Band]:
        """The signals that are wider than a tone, first those that stand on the noise, then those on top of these."""
        level = ndimage.uniform_filter1d(ndimage.median_filter(self.highest, 11, mode="wrap"), 5, mode="wrap")
        order = np.roll(np.arange(_BINS), -int(level.argmin()))  # so that no signal lies across the ends
        level = level[order].clip(1e-9 * level.max() + 1e-300)
        noise = np.quantile(level, 0.1)
        found = list[Band]()
        # The lowest bins may lie in the roll-off of a radio's filter, so ever higher floors are tried.
        for floor in noise * 4.0 ** np.arange(1 + np.log(level.max() / noise) // np.log(4)):
            labels, count = ndimage.label(ndimage.binary_closing(level > _STANDS_OUT * floor, np.ones(7, bool)))
            for bins in sorted((np.flatnonzero(labels == label + 1) for label in range(count)), key=len, reverse=True):
                excess = (level[bins] - floor).clip(0).cumsum()
                low, high = np.interp([0.05, 0.95], excess / excess[-1], bins)
                centre = FREQUENCIES[order[round((low + high) / 2)]]
                width = (high - low) / 0.9 / _BINS
                if len(bins) > 12 and all(abs(b.centre - centre) + abs(b.width - width) > width / 8 for b in found):
                    over_noise_db = 10 * np.log10(level[bins].mean() / noise)
                    at = int(np.median(self.highest_at[order[bins]]))
                    found.append(Band(float(centre), float(width), float(over_noise_db), at))
        return found[:_MOST_BANDS]


def survey(recording: Samples) -> Survey:
    starts = range(0, max(1, recording.length), _AVERAGED * _BINS // 2)
    total, highest, highest_at = np.zeros((3, _BINS))
    for start in starts:
        power = spectrum_at(recording, start, _AVERAGED * _BINS // 2)
        total = total + power
        highest_at = np.where(power > highest, start, highest_at)
        highest = np.maximum(highest, power)
    return Survey(total / len(starts), highest, highest_at)


def spectrum_at(recording: Samples, start: int, count: int) -> Array:
    """The power of a stretch in each bin of ``FREQUENCIES``. The bins add up to its mean power."""
    window = np.hanning(_BINS)
    start = max(0, min(start, recording.length - count))  # the end of the file would splash
    samples = recording.read(start, max(_BINS, min(count + _BINS // 2, recording.length - start)))
    parts = np.lib.stride_tricks.sliding_window_view(samples, _BINS)[:: _BINS // 2]
    power: Array = fft.fftshift((np.abs(fft.fft(parts * window)) ** 2).mean(0)) / (_BINS * window @ window)
    return power

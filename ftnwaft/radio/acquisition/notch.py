"""Taking DC, tones and other narrow interferers out of a recording."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, ndimage

from ftnwaft.formats.arrays import Array

_BLOCK_SYMBOLS = 8192  # a notch then costs about one part in 5,000 of the signal
_GROUP = 32  # bins. The pilot and a looped burst are combs of lines, and each group holds one of their teeth
# A line stands so many times above the peaks of so many groups around it. Echoes ripple the spectrum, so the
# wider comparison needs the larger margin.
_COMPARISONS = ((6, 7), (30, 63))
_SKIRT = 1 / 6  # of that threshold, down to which a line's neighbouring bins go with it
_NEGLIGIBLE = 1e-7  # of a block's power
_MOST_TONES = 8


class Samples(Protocol):
    @property
    def length(self) -> int: ...

    def read(self, start: int, count: int) -> Array:
        """Complex samples, with zeros outside the recording."""


class Line(NamedTuple):
    frequency: float  # cycles a sample
    power: float


class Notched:
    """A recording without its spectral lines. Each block is judged alone, so lines may drift, come and go."""

    def __init__(self, source: Samples, samples_a_symbol: float) -> None:
        self.source = source
        self.length = source.length
        self.hop = _GROUP * int(fft.next_fast_len(round(_BLOCK_SYMBOLS * samples_a_symbol / 2 / _GROUP)) or 0)
        self._fade = _hann(2 * self.hop)
        self._block = lru_cache(4)(self._interference)

    def read(self, start: int, count: int) -> Array:
        samples = self.source.read(start, count)
        first = max(start, 0)
        last = min(start + count, self.length)
        for index in self._blocks(first, last):
            origin = (index - 1) * self.hop
            low = max(first, origin)
            high = min(last, origin + 2 * self.hop)
            if (interference := self._block(index)[0]) is not None:
                samples[low - start : high - start] -= interference[low - origin : high - origin]
        return samples

    def lines(self, start: int, count: int) -> list[Line]:
        """What is removed from that stretch, the strongest first."""
        distinct: list[Line] = []
        found = [line for index in self._blocks(start, start + count) for line in self._block(index)[1]]
        for line in sorted(found, key=lambda line: -line.power):
            if all(abs(line.frequency - other.frequency) > 2 * _GROUP / self.hop for other in distinct):
                distinct.append(line)
        return distinct

    def _blocks(self, first: int, last: int) -> range:
        return range(first // self.hop, (last - 1) // self.hop + 2) if first < last else range(0)

    def _interference(self, index: int) -> tuple[Array | None, list[Line]]:
        """What to subtract in one block, faded so that the overlapping blocks add up."""
        origin = (index - 1) * self.hop
        size = 2 * self.hop
        first = max(origin, 0)
        last = min(origin + size, self.length)
        # Near either end the tones are fitted to a whole block all the same, since a short one resolves them poorly.
        start = max(0, min(origin, self.length - size))
        samples = self.source.read(start, min(size, self.length))
        rest, lines = _without_tones(samples, size)
        if not lines or first >= last:
            return None, []
        block, kept = np.zeros((2, size), complex)
        block[first - origin : last - origin] = samples[first - start : last - start]
        kept[first - origin : last - origin] = rest[first - start : last - start]
        # A modulated or drifting line is no pure tone: what is left of it is cut out of the spectrum.
        spectrum = fft.fft(self._fade * kept)
        excess = _excess(np.abs(spectrum) ** 2)
        spectrum[ndimage.binary_propagation(excess > 1, mask=excess > _SKIRT)] = 0
        return self._fade * block - fft.ifft(spectrum), lines


def _without_tones(samples: Array, size: int) -> tuple[Array, list[Line]]:
    """Fit and subtract the strongest tones one by one, which harms the signal less than a filter would."""
    window = _hann(len(samples))
    time = np.arange(len(samples))
    flat = (8 * window).clip(max=1)
    ramp = time - len(samples) / 2
    lines: list[Line] = []
    while len(lines) < _MOST_TONES and len(samples) > _GROUP:
        power = np.abs(fft.fft(window * samples, size)) ** 2
        standing = np.where(_excess(power) > 1, power, 0)
        if not standing.any():
            break
        frequency = float(fft.fftfreq(size)[standing.argmax()])
        # Under a Hann window, the bins to either side tell where between them a tone lies.
        centred = window * samples * np.exp(-2j * np.pi * frequency * time)
        step = _turns(len(samples))
        below = abs(centred @ step)
        middle = abs(centred.sum())
        above = abs(centred @ step.conj())
        frequency += 2 * (above - below) / (below + 2 * middle + above) / len(samples)
        tone = np.exp(2j * np.pi * frequency * time)
        # A flatter window averages more of the signal away, and a slope takes up what is left of the frequency error.
        amplitude = np.vdot(tone, flat * samples) / flat.sum()
        slope = np.vdot(tone, flat * ramp * samples) / (flat @ ramp**2)
        samples = samples - (amplitude + slope * ramp) * tone
        lines.append(Line(frequency, abs(amplitude) ** 2))
    return samples, lines


def _excess(power: Array) -> Array:
    """Each bin's power over the threshold for a line."""
    peaks = power.reshape(-1, _GROUP).max(1)
    limits = [margin * ndimage.median_filter(peaks, groups, mode="wrap") for margin, groups in _COMPARISONS]
    excess: Array = power / (np.minimum(*limits).repeat(_GROUP) + _NEGLIGIBLE * power.sum() + 1e-300)
    return excess


@lru_cache(2)
def _turns(size: int) -> Array:
    return np.exp(2j * np.pi * np.arange(size) / size)


def _hann(size: int) -> Array:
    return np.hanning(size + 1)[:-1]

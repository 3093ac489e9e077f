"""Finding preambles in a recording, in time and frequency at once.

A block's spectrum is whitened, so that no neighbour outweighs the burst, and bands as wide as the burst are cut from
it at two samples a symbol. For each stretch as long as the preamble, one place and band is proposed and then tested.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.acquisition.notch import Notched
from ftnwaft.radio.acquisition.tuner import Tuning
from ftnwaft.radio.burst import Burst

_CELLS = 6  # preamble lengths that one block searches. It is two longer, for its faded ends and the last preamble
_LAGS = (3, 6, 9, 12, 15, 18)  # half symbols
_BAND_STEP = 1 / 3  # of the burst's width
_BANDS_AT_ONCE = 16


class Hit(NamedTuple):
    """The strongest path of a preamble."""

    sample: float  # of the recording
    tuning: Tuning
    share: float  # of the band's energy that the preamble explains


class Search:
    """Up to ``max_offset`` times the symbol rate from the centre, or with ``None`` everywhere and mirrored too."""

    def __init__(self, recording: Notched, burst: Burst, ratio: float, max_offset: float | None) -> None:
        self.recording = recording
        self.ratio = ratio
        self.max_offset = max_offset
        self.tested: list[tuple[float, float]] = []
        """The sample and share of each proposal so far."""
        q = burst.link.pulses.oversampling
        symbols = len(burst.preamble) * burst.slot
        # Noise passes this share with a probability near exp(−25) at each time and frequency.
        self.threshold = min(0.5, max(0.05, 25 / (burst.width * symbols)))
        self.preamble_samples = symbols * q * ratio
        self._symbols = int(fft.next_fast_len((_CELLS + 2) * symbols) or 0)
        self._size = round(self._symbols * q * ratio)
        self._cell = 2 * symbols
        self._bins = np.arange(-(half := round(burst.width * self._symbols / 2)), half)
        spectrum = fft.fft(burst.preamble_waveform().numpy(force=True), self._symbols * q)
        self._template = self._bands(spectrum, np.zeros(1, int))[0]
        preamble = fft.ifft(self._template)[: self._cell]
        self._preambles = np.stack([preamble, preamble.conj()]) / np.linalg.norm(preamble)
        self._lagged = [fft.fft(_lag_product(self._preambles, lag), 2 * self._symbols).conj() for lag in _LAGS]

    def __iter__(self) -> Iterator[Hit]:
        """In order of time. Weak paths and a long prefix pass the test too, so the best within a preamble stands."""
        held = None
        for hit in self._proposals():
            self.tested.append((hit.sample, hit.share))
            if held and hit.sample - held.sample > self.preamble_samples:
                yield held
                held = None
            if hit.share > (held.share if held else self.threshold):
                held = hit
        if held:
            yield held

    def _proposals(self) -> Iterator[Hit]:
        scale = self._size / (2 * self._symbols)
        lead = self._cell // 2
        time = np.arange(self._size)
        fade = np.sin(np.pi / 2 * (np.minimum(time, self._size - time) / (lead * scale)).clip(max=1)) ** 2
        first = -round(1.25 * self._cell * scale)  # the last quarter of a preamble may do
        for start in range(first, self.recording.length + first, round(_CELLS * self._cell * scale)):
            spectrum = _whitened(fft.fft(fade * self.recording.read(start, self._size)), len(self._bins) // 32)
            best = [(-1.0, 0, 0, 0)] * _CELLS
            for centres, scores in self._anywhere(spectrum) if self.max_offset is None else self._nearby(spectrum):
                for cell, low in enumerate(range(lead, lead + _CELLS * self._cell, self._cell)):
                    part = scores[..., low : low + self._cell]
                    mirrored, band, place = map(int, np.unravel_index(part.argmax(), part.shape))
                    best[cell] = max(best[cell], (part[mirrored, band, place], centres[band], low + place, mirrored))
            for _, centre, place, mirrored in best:
                share, cycles, exact = self._tested(spectrum, centre, place, mirrored)
                carrier = (centre / self._size + cycles / scale + 0.5) % 1 - 0.5
                yield Hit(start + exact * scale, Tuning(self.ratio, carrier, bool(mirrored)), share)

    def _nearby(self, spectrum: Array) -> Iterator[tuple[Array, Array]]:
        """Correlate at every offset, in steps of half the preamble's resolution. Scores are [1, bands, time]."""
        step = (_CELLS + 2) // 2
        reach = step * math.ceil((self.max_offset or 0) * self._symbols / step)
        energy = self._energy(fft.ifft(self._bands(spectrum, np.zeros(1, int))))
        for centres in _in_groups(np.arange(-reach, reach + 1, step)):
            match = fft.ifft(self._bands(spectrum, centres) * self._template.conj())
            yield centres, (np.abs(match) / np.sqrt(energy))[None]

    def _anywhere(self, spectrum: Array) -> Iterator[tuple[Array, Array]]:
        """Correlate products of samples a lag apart, which a carrier offset only turns. Scores are [2, bands, time]."""
        count = math.ceil(self._size / (_BAND_STEP * len(self._bins)))
        for centres in _in_groups(np.arange(count) * self._size // count):
            bands = fft.ifft(self._bands(spectrum, centres))
            scores = sum(
                np.abs(fft.ifft(fft.fft(_lag_product(bands, lag)) * template[:, None])) ** 2
                for lag, template in zip(_LAGS, self._lagged, strict=True)
            )
            yield centres, scores / self._energy(bands) ** 2

    def _tested(self, spectrum: Array, centre: int, place: int, mirrored: int) -> tuple[float, float, float]:
        """The share, frequency and place of the tone that is left when the preamble is divided out."""
        band = fft.ifft(self._bands(spectrum, np.array([centre]))[0])
        stretches = np.stack([band[place + shift : place + shift + self._cell] for shift in (-1, 0, 1)])
        size = int(fft.next_fast_len(4 * self._cell) or 0)
        match = np.abs(fft.fft(stretches * self._preambles[mirrored].conj(), size))
        row, peak = map(int, np.unravel_index(match.argmax(), match.shape))
        early, middle, late = match[:, peak].tolist()
        between = (late - early) / (2 * (2 * middle - early - late) + 1e-30) if row == 1 else row - 1
        # Frames as strong as the preamble follow it. If they are stronger, only its end has matched its own prefix.
        following = np.linalg.norm(band[place + self._cell :][: self._cell // 2]) ** 2
        energy = max(np.linalg.norm(stretches[row]) ** 2, following) + 1e-6 * np.linalg.norm(band) ** 2 + 1e-30
        return float(match[row, peak] ** 2 / energy), float(fft.fftfreq(size)[peak]), place + between

    def _bands(self, spectrum: Array, centres: Array) -> Array:
        """The spectra ``[bands, time]`` around these bins, at two samples a symbol."""
        bands = np.zeros((len(centres), 2 * self._symbols), np.complex64)
        half = len(self._bins) // 2
        cut = spectrum.take(centres[:, None] + self._bins, mode="wrap")
        bands[:, -half:] = cut[:, :half]
        bands[:, :half] = cut[:, half:]
        return bands

    def _energy(self, bands: Array) -> Array:
        """The mean power under a preamble that starts at each place."""
        power = np.abs(bands) ** 2
        under: Array = ndimage.uniform_filter1d(power, self._cell, origin=-(self._cell // 2), mode="wrap")
        return under + np.float32(1e-4 * power.mean() + 1e-15)


def _whitened(spectrum: Array, smoothing: int) -> Array:
    power = np.abs(spectrum) ** 2
    level = ndimage.uniform_filter1d(power, max(1, smoothing), mode="wrap").clip(0)
    return np.asarray(spectrum / np.sqrt(level + 1e-7 * power.mean() + 1e-300), np.complex64)


def _lag_product(samples: Array, lag: int) -> Array:
    product: Array = samples * np.roll(samples, -lag, -1).conj()
    return product


def _in_groups(centres: Array) -> list[Array]:
    return np.array_split(centres, math.ceil(len(centres) / _BANDS_AT_ONCE))

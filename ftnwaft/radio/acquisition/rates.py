"""Guessing a burst's sample rate from the signal: its width tells it roughly, and the rhythm of its frames exactly."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.acquisition.notch import Notched, Samples
from ftnwaft.radio.acquisition.spectrum import Band
from ftnwaft.radio.burst import Burst

MOST_SAMPLES_A_SYMBOL = 512
SAME_RATE = 2.5e-4  # tracking takes up such a difference
_WIDTH_ERROR = 0.2
_FRAMES = 48  # that are looked at
_REPEATS = 4  # frames over which the pilot is compared
_ROUND_BONUS = 8.0  # of evidence, for a rate of two digits: there are some thousand times fewer of these
_CERTAIN = 30.0  # noise gives 5 on average, and this with a probability near 10⁻⁸
_ONE_LAG = 28.0  # the most evidence that one lag can give
_GUESSES = 12
_MOST_SAMPLES = 2**20


class Guess(NamedTuple):
    evidence: float
    ratio: float  # the recording's sample rate over the burst's

    @property
    def certain(self) -> bool:
        return self.evidence > _CERTAIN


def guess_ratios(recording: Samples, burst: Burst, bands: list[Band], sample_rate: float | None) -> list[Guess]:
    """The likeliest first."""
    guesses: list[Guess] = []
    for _, guess in sorted(
        (one for band in bands for one in _scored(recording, burst, band, sample_rate)), reverse=True
    ):
        if not any(math.isclose(guess.ratio, other.ratio, rel_tol=2 * SAME_RATE) for other in guesses):
            guesses.append(Guess(float(guess.evidence), float(guess.ratio)))
        if len(guesses) == _GUESSES:
            break
    return guesses


def _scored(recording: Samples, burst: Burst, band: Band, sample_rate: float | None) -> list[tuple[float, Guess]]:
    """The guard repeats its frame N symbols later, and the pilot repeats in every frame."""
    q = burst.link.pulses.oversampling
    samples_a_symbol = burst.width / band.width
    if samples_a_symbol > MOST_SAMPLES_A_SYMBOL or recording.length < 1.5 * burst.slot * samples_a_symbol:
        return []
    likeness = _autocorrelation(recording, band, samples_a_symbol, round(_FRAMES * burst.slot * samples_a_symbol))
    lags = q * np.array([burst.link.n // burst.link.modulator.blocks, *(burst.slot * np.arange(1, _REPEATS + 1))])

    def evidence(ratios: np.typing.ArrayLike) -> Array:
        found = np.interp(4 * np.multiply.outer(ratios, lags), np.arange(len(likeness)), likeness)
        # One lag alone must prove nothing, since a looped burst repeats itself whole.
        return np.asarray((_ONE_LAG * found / (_ONE_LAG + found)).sum(-1))

    step = 0.1 / (_REPEATS * burst.slot)
    ratios = samples_a_symbol / q * np.exp(np.arange(-_WIDTH_ERROR, _WIDTH_ERROR, step))
    scores = evidence(ratios)
    peaks = scores == ndimage.maximum_filter1d(scores, round(8 * SAME_RATE / step) + 1)
    ranked = [(score, Guess(score, ratio)) for score, ratio in zip(scores[peaks], ratios[peaks], strict=True)]
    if sample_rate:
        round_ratios = [sample_rate / rate for rate in {float(f"{rate:.1e}") for rate in sample_rate / ratios[::16]}]
        for score, ratio in zip(evidence(round_ratios), round_ratios, strict=True):
            ranked.append((score + _ROUND_BONUS, Guess(score, ratio)))
    return ranked


def _autocorrelation(recording: Samples, band: Band, samples_a_symbol: float, count: int) -> Array:
    """The band's squared autocorrelation at every quarter of a sample, in units of what chance gives."""
    count = min(count, recording.length, _MOST_SAMPLES)
    start = max(0, min(band.loudest_at - count // 2, recording.length - count))
    size = int(fft.next_fast_len(2 * count) or 0)
    spectrum = fft.fft(Notched(recording, samples_a_symbol).read(start, count), size)
    half = int(min(band.width, 1) * size / 2)
    inside = spectrum.take(round(band.centre * size) + np.arange(-half, half), mode="wrap")
    power = np.abs(inside / (np.abs(inside).max() + 1e-300)) ** 2
    likeness = np.abs(fft.ifft(power.astype(np.float32), 4 * size)[: 2 * size]) ** 2
    chance = ndimage.uniform_filter1d(likeness.astype(float), round(4 * 256 * samples_a_symbol))
    return np.asarray(likeness / (chance + 1e-4 * likeness[0] / len(power) + 1e-300))

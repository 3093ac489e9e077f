"""Lining up a captured output with its input."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.fitting.bench_faults import BenchFaults, offset_in_words
from ftnwaft.link.amplifiers.fitting.probes import LEAST_COHERENCE, coarse_match
from ftnwaft.link.amplifiers.fitting.rough_model import Places, Samples, least_squares, mean_power, rough_terms

Mask = NDArray[np.bool_]

EDGE = 16  # samples at either end where a fractional shift rings
_AT_ONCE = 2**15
_DROPOUT_SPAN = 32
_DROPOUT_ERROR = 0.15  # of the signal's power; no amplifier strays that far from the rough model
_OVER_USUAL_ERROR = 10
_MOST_NOTES = 10
_OFFSET_STEPS = 4
_CLEARLY_BETTER = 0.9


class Alignment(NamedTuple):
    """The output on the input's time axis, without its gain. Only the ``valid`` samples were really captured."""

    output: Samples
    valid: Mask
    delay: float  # in samples
    gain: complex
    notes: tuple[str, ...]  # what was corrected
    rough_nmse_db: float  # of a small model, which tells a poor capture from a model that is too small

    @property
    def overlap(self) -> slice:
        return slice(int(self.valid.argmax()), len(self.valid) - int(self.valid[::-1].argmax()))


def align(reference: Samples, output: Samples, sample_rate: float | None = None) -> Alignment:
    """Find the delay and gain from ``reference`` to ``output``, and remove the bench's faults if that fits better."""
    peaks = float(np.abs(reference).max()), float(np.abs(output).max())
    x, y = reference / peaks[0], output / peaks[1]
    seen, valid, delay = _shifted(x, y)
    notes: list[str] = []
    if (faults := BenchFaults.find(x, y)) and (found := faults.described(sample_rate)):
        corrected = faults.removed()
        if _rough_fit(x, *corrected)[1] < _rough_fit(x, seen, valid)[1]:
            (seen, valid) = corrected
            delay = float(faults.lags[0])
            notes = found
    elif faults is None and (offset := _carrier_offset(x, y)):
        shifted = _shifted(x, _turned_back(y, offset))
        if _rough_fit(x, *shifted[:2])[1] < _CLEARLY_BETTER * _rough_fit(x, seen, valid)[1]:
            (seen, valid, delay) = shifted
            notes = [f"Corrected {offset_in_words(offset, sample_rate)}."]
    if (lost := _dropouts(x, seen, valid)).any():
        valid = valid & ~lost
        notes.append(
            f"Left out {lost.sum():,} samples between {lost.argmax():,} and {np.flatnonzero(lost)[-1]:,} of the input, "
            "where the output does not follow it."
        )
    product = complex(np.vdot(x[valid], seen[valid]))
    if not abs(product) > LEAST_COHERENCE * np.linalg.norm(x[valid]) * np.linalg.norm(seen[valid]):
        raise InputError(f"The output does not resemble the input at any delay. {_likely_cause(x, y)}")
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES - 1 :] = [f"Mended {len(notes) - _MOST_NOTES + 1} more places."]
    gain = product / float(np.linalg.norm(x[valid])) ** 2
    nmse_db = 10 * np.log10(_rough_fit(x, seen, valid)[1] + 1e-30)
    return Alignment(seen * (peaks[0] / gain), valid, delay, gain * peaks[1] / peaks[0], tuple(notes), float(nmse_db))


def _shifted(x: Samples, y: Samples) -> tuple[Samples, Mask, float]:
    """``y`` moved back by one delay, to a fraction of a sample; the samples that it covers; and that delay."""
    size = fft.next_fast_len(len(x) + len(y))
    spectrum = fft.fft(y, size)
    frequency = fft.fftfreq(size)
    cross = spectrum * fft.fft(x, size).conj()
    whole = (int(np.abs(fft.ifft(cross)).argmax()) + len(x)) % size - len(x)

    def mismatch(fraction: float) -> float:
        return -float(abs(cross @ np.exp(2j * np.pi * frequency * (whole + fraction))))

    delay = whole + float(optimize.minimize_scalar(mismatch, bounds=(-1, 1), options={"xatol": 1e-5}).x)
    shifted = np.array(fft.ifft(spectrum * np.exp(2j * np.pi * frequency * delay))[: len(x)], dtype=np.complex128)
    valid = np.zeros(len(x), bool)
    valid[max(0, -whole) : max(0, len(y) - whole)] = True
    return shifted, valid, delay


def _carrier_offset(x: Samples, y: Samples) -> float:
    """In cycles a sample, for a capture that is too short or narrow to be followed by probes. Gauss–Newton steps."""
    match = coarse_match(x, y)
    if match.coherence < LEAST_COHERENCE:
        return 0.0
    offset = match.frequency
    for _ in range(_OFFSET_STEPS):
        seen, valid, _ = _shifted(x, _turned_back(y, offset))
        places = _fitted_places(valid)
        weights = least_squares(rough_terms(x, places, [seen[places] * (places - places.mean())]), seen[places])
        offset += float(weights[-1].imag) / (2 * np.pi)
    return offset


def _turned_back(y: Samples, offset: float) -> Samples:
    return np.asarray(y * np.exp(-2j * np.pi * offset * np.arange(len(y))))


def _fitted_places(valid: Mask) -> Places:
    places = np.flatnonzero(valid)
    places = places[EDGE:-EDGE] if len(places) > 4 * EDGE else np.arange(len(valid))
    return places[:: len(places) // _AT_ONCE + 1]


def _rough_fit(x: Samples, seen: Samples, valid: Mask) -> tuple[Samples, float]:
    """The rough model's weights from samples all over the capture, and the share of power that it misses."""
    places = _fitted_places(valid)
    terms = rough_terms(x, places)
    weights = least_squares(terms, seen[places])
    return weights, mean_power(seen[places] - terms @ weights) / (mean_power(seen[places]) + 1e-300)


def _dropouts(x: Samples, seen: Samples, valid: Mask) -> Mask:
    """Places such as a gap that is filled with zeros. None are named if they are most of the capture."""
    weights, _ = _rough_fit(x, seen, valid)
    blocks = np.array_split(np.arange(len(x)), len(x) // _AT_ONCE + 1)
    model = np.concatenate([rough_terms(x, places) @ weights for places in blocks])
    inner: Mask = ndimage.minimum_filter1d(valid, 2 * EDGE + 1, mode="constant")
    if not inner.any():
        return inner
    error, power = (
        ndimage.uniform_filter1d(inner * np.abs(part) ** 2, _DROPOUT_SPAN) for part in (seen - model, model)
    )
    least = np.maximum(
        _DROPOUT_ERROR * np.maximum(power, power[inner].mean()), _OVER_USUAL_ERROR * np.median(error[inner])
    )
    lost: Mask = valid & ndimage.maximum_filter1d(error > least, 4 * _DROPOUT_SPAN)
    return lost if lost.sum() < valid.sum() / 2 else np.zeros_like(lost)


def _likely_cause(x: Samples, y: Samples) -> str:
    if coarse_match(x, y.conj()).coherence > max(LEAST_COHERENCE, coarse_match(x, y).coherence):
        return "It does with I and Q swapped: swap them in one file, or name its columns as FILE:2,1."
    return "Check that both are one capture, at one sample rate."

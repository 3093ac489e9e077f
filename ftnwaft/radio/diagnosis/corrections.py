"""What the front end did to a burst, in words."""

import math

import numpy as np

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.acquisition.spectrum import FREQUENCIES, spectrum_at
from ftnwaft.radio.reception.frames import Slip
from ftnwaft.radio.reception.scan import Attempt

_LINES_NAMED = 4
# of the burst's power, to be worth a word
_WEAKEST_LINE = 1e-3
_WEAKEST_NEIGHBOUR = 0.25


def frequency_text(cycles_a_sample: float, sample_rate: float | None, sign: str = "+") -> str:
    if sample_rate is None:
        return f"{cycles_a_sample:{sign}.2%} of the sample rate"
    return f"{cycles_a_sample * sample_rate / 1e3:{sign},.1f} kHz"


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-300))


def describe_burst(attempt: Attempt, sample_rate: float | None, max_offset: float) -> list[str]:
    track = attempt.track
    tuning = attempt.hit.tuning
    carrier = tuning.carrier + (-1 if tuning.mirrored else 1) * track.frequency / tuning.ratio
    offset = carrier * tuning.ratio * track.burst.link.pulses.oversampling
    level = track.preamble_power()
    done = []
    if tuning.ratio != 1 and sample_rate:
        done += [f"resampled from {sample_rate:,.0f} to the burst's {sample_rate / tuning.ratio:,.0f} samples/s"]
    elif tuning.ratio != 1:
        done += [f"resampled from {tuning.ratio:.4f} times the burst's sample rate"]
    if tuning.mirrored:
        done += ["mirrored the spectrum back (I and Q are swapped, or one is inverted)"]
    if abs(offset) > max_offset:
        done += [f"tuned to the carrier at {frequency_text(carrier, sample_rate)}"]
    done += _lines(attempt, level, sample_rate) + _neighbour(attempt, level, sample_rate)
    return [
        f"Preamble at sample {track.sample * tuning.ratio:.1f}, {offset:+.3%} of the symbol rate off, "
        f"level {decibels(level):.1f} dB",
        *(f"Corrected: {words}." for words in done),
    ]


def describe_slip(slip: Slip) -> str:
    if slip.lost is None:
        return f"a burst without its preamble shows from sample {slip.sample:,.0f} on"
    what = "were dropped" if slip.lost > 0 else "too many were recorded"
    return (
        f"the timing slips near sample {round(slip.sample, -2):,.0f}, where about {abs(slip.lost):,.0f} samples {what}"
    )


def spectrum_around(attempt: Attempt) -> tuple[Array, Array]:
    """The power in each bin as the burst begins, and each bin's distance from the carrier over the symbol rate."""
    tuning = attempt.hit.tuning
    q = attempt.track.burst.link.pulses.oversampling
    distance = np.abs((FREQUENCIES - tuning.carrier + 0.5) % 1 - 0.5) * tuning.ratio * q
    return spectrum_at(attempt.notched, *_first_frames(attempt)), distance


def _lines(attempt: Attempt, level: float, sample_rate: float | None) -> list[str]:
    start, count = _first_frames(attempt)
    strong = [line for line in attempt.notched.lines(start, count) if line.power > _WEAKEST_LINE * level]
    words = []
    for line in strong[:_LINES_NAMED]:
        is_dc = abs(line.frequency) < 1 / attempt.notched.hop
        what = "removed DC" if is_dc else f"notched a tone at {frequency_text(line.frequency, sample_rate)}"
        words.append(f"{what}, {decibels(line.power / level):+.0f} dB against the burst")
    return words


def _neighbour(attempt: Attempt, level: float, sample_rate: float | None) -> list[str]:
    burst = attempt.track.burst
    (power, distance) = spectrum_around(attempt)
    inside = np.median(power[distance < burst.width / 2])
    # Only what is about as dense as the burst counts, and not the noise, which is filtered without a word.
    beside = power * ((distance > burst.band_edge) & (power > max(inside / 2, 8 * np.quantile(power, 0.2))))
    if beside.sum() < _WEAKEST_NEIGHBOUR * level:
        return []
    strongest = beside * (np.abs(FREQUENCIES - FREQUENCIES[beside.argmax()]) < (distance < burst.band_edge).mean())
    place = frequency_text(float(np.average(FREQUENCIES, weights=strongest)), sample_rate)
    return [f"filtered out a neighbour near {place}, {decibels(beside.sum() / level):+.0f} dB against the burst"]


def _first_frames(attempt: Attempt) -> tuple[int, int]:
    track = attempt.track
    ratio = attempt.hit.tuning.ratio
    return round(track.sample * ratio), round((track.start_of(1) - track.sample) * ratio)

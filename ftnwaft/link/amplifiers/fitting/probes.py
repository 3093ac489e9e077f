"""Following a captured output through time: where short probes of the input are found in it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from ftnwaft.link.amplifiers.fitting.rough_model import Places, Samples, mean_power

LEAST_COHERENCE = 0.5
LEAST_PROBES = 6
_PROBED_SAMPLES = 2**16
_INDEPENDENT_SAMPLES = 48  # in a probe; with fewer, chance matches elsewhere come near the true one
_NEARLY_AS_COHERENT = 0.85
_FASTEST_CLOCK = 1e-3
_WIDER_REACHES = (64, 2**12, 2**17)  # samples


class Match(NamedTuple):
    coherence: float
    lag: float  # of the output, in samples
    frequency: float = 0.0  # of the output, in cycles a sample


class Probes(NamedTuple):
    starts: Places  # in the input
    size: int
    lags: NDArray[np.float64]


def coarse_match(x: Samples, y: Samples) -> Match:
    """The lag and carrier offset of most of the capture. Envelopes match whatever the offset is."""
    pair = [part.astype(np.complex64) for part in (x - x.mean(), y - y.mean())]
    envelopes = [np.abs(part) - np.abs(part).mean() for part in pair]
    matches = []
    for lag in dict.fromkeys((_strongest_lag(*pair), _strongest_lag(*envelopes))):
        sent = pair[0][max(0, -lag) : len(y) - lag]
        seen = pair[1][max(0, lag) : len(x) + lag]
        tones = np.abs(fft.fft(seen * sent.conj(), fft.next_fast_len(2 * len(sent))))
        scale = np.sqrt(mean_power(pair[0]) * mean_power(pair[1])) * min(len(x), len(y)) + 1e-30
        matches.append(Match(float(tones.max() / scale), lag, (int(tones.argmax()) / len(tones) + 0.5) % 1 - 0.5))
    return max(matches)


def follow(x: Samples, y: Samples, lag: int) -> Probes | None:
    """Start where ``lag`` fits best, and work outwards. None if too few probes are found."""
    size, starts = _placed(x, max(0, -lag), min(len(x), len(y) - lag))
    if len(starts) < LEAST_PROBES:
        return None
    at_lag = [_located(x[start : start + size], y, start, lag, 2).coherence for start in starts]
    anchor = int(np.argmax(at_lag))
    if at_lag[anchor] < LEAST_COHERENCE:
        return None
    enough = max(LEAST_COHERENCE, _NEARLY_AS_COHERENT * at_lag[anchor])
    found: dict[int, float] = {}
    for onwards in (starts[anchor:], starts[anchor::-1]):
        last = starts[anchor]
        last_lag = lag
        for start in onwards:
            if not 0 <= start + last_lag <= len(y) - size:
                continue
            for reach in (2 + round(_FASTEST_CLOCK * abs(start - last)), *_WIDER_REACHES):
                match = _located(x[start : start + size], y, start, last_lag, reach)
                if match.coherence >= enough:
                    found[start] = match.lag
                    last = start
                    last_lag = round(match.lag)
                    break
    if len(found) < LEAST_PROBES:
        return None
    return Probes(np.array(sorted(found)), size, np.array([found[start] for start in sorted(found)]))


def stretches(probes: Probes) -> NDArray[np.int64]:
    """For each probe, the number of slips ahead of it, or −1 if it lies at one."""
    steps, gaps = np.diff(probes.lags), np.diff(probes.starts)
    drift = np.median(steps / gaps)
    level = probes.lags - drift * probes.starts
    least_slip = max(0.5, 8 * float(np.median(np.abs(np.diff(level)))))
    # A probe across a slip shows a lag between the two, so each is judged by its neighbours.
    padded = np.pad(level, 1, "edge")
    steady = np.ptp([padded[:-2], level, padded[2:]], axis=0) < least_slip
    numbers = np.full(len(level), -1)
    numbers[steady] = np.cumsum(np.abs(np.diff(level[steady], prepend=level[steady][:1])) > least_slip)
    return numbers


def _strongest_lag(x: NDArray[Any], y: NDArray[Any]) -> int:
    return int(np.abs(signal.correlate(y, x, method="fft")).argmax()) - len(x) + 1


def _placed(x: Samples, first: int, last: int) -> tuple[int, list[int]]:
    """The size and the starts of probes, spread evenly but for silence. A narrow signal needs long ones."""
    middle = x[first:last][: 16 * _PROBED_SAMPLES]
    if len(middle) < 64 * LEAST_PROBES:
        return 0, []
    _, density = signal.welch(middle, nperseg=256, detrend=False, return_onesided=False)
    oversampling = len(density) * np.sum(density**2) / (np.sum(density) ** 2 + 1e-300)
    size = int(min(max(128, _INDEPENDENT_SAMPLES * oversampling), 2048, len(middle) // LEAST_PROBES))
    count = min((last - first) // size, max(64, _PROBED_SAMPLES // size))
    spacing = (last - first - size) / (count - 1)
    # They go on past both ends, where the output lies if samples were lost.
    starts = first + spacing * np.arange(-min(count, first // spacing), 2 * count)
    least = 0.1 * mean_power(x)
    return size, [k for k in starts.astype(int).tolist() if k + size <= len(x) and mean_power(x[k : k + size]) > least]


def _located(probe: Samples, y: Samples, start: int, lag: int, reach: int) -> Match:
    """The best match within ``reach`` of ``lag``, if it is a peak and not a slope towards one further off."""
    first = start + lag - reach - 1
    window = np.zeros(len(probe) + 2 * reach + 2, np.complex128)
    present = y[max(first, 0) : max(first + len(window), 0)]
    window[max(-first, 0) :][: len(present)] = present
    total = np.r_[0, np.cumsum(np.abs(window) ** 2)]
    energy = total[len(probe) :] - total[: -len(probe)] + 1e-9 * total[-1] + 1e-300
    coherence = np.abs(signal.correlate(window, probe, "valid")) / np.sqrt(energy) / np.linalg.norm(probe)
    best = 1 + int(coherence[1:-1].argmax())
    before, peak, after = coherence[best - 1 : best + 2]
    if peak <= max(before, after):
        return Match(0.0, lag)
    return Match(float(peak), first - start + best + (after - before) / (2 * (2 * peak - before - after)))

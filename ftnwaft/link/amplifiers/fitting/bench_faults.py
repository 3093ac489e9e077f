"""What a bench adds to a capture: a carrier offset, a wandering phase, a clock offset, DC and slips."""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import interpolate, signal, special

from ftnwaft.link.amplifiers.fitting.probes import LEAST_PROBES, Probes, coarse_match, follow, stretches
from ftnwaft.link.amplifiers.fitting.rough_model import Places, Samples, least_squares, mean_power, rough_terms

Reals = NDArray[np.float64]

# of the interpolator
_HALF_TAPS = 16
_PHASES = 8192
_AT_ONCE = 2**15
_ROUNDS = 4
_SLIP_GUARD = 48  # samples left out at either side
_SMOOTHED_PROBES = 7
# A fault counts from this share of the error that remains. A free phase also fits noise, so it must gain more.
_NOTABLE = 0.03
_NOTABLE_WANDER = 0.25
# a probe past both holds a slip: of its power, and of the median
_STRAY_ERROR = 0.005
_OVER_USUAL_ERROR = 10
_LEAST_ERROR = 1e-5  # of the output's power; keeps rounding in a simulated capture from counting as a fault


class BenchFaults:
    """The input's sample n is in the output at n·(1 + ``clock``) + ``lags[s]``, in the stretch s between two slips.

    It is turned there by the carrier's offset, ``phases[s]`` and a slow wander, and has DC added.
    """

    def __init__(self, x: Samples, y: Samples, frequency: float, mean: complex, probes: Probes) -> None:
        """``y`` is already rid of its ``mean``, and of a rough carrier offset ``frequency`` in cycles a sample."""
        self._x = x
        self._frequency = frequency
        self._mean = mean
        self._length = len(y)
        self._windows = sliding_window_view(np.pad(y, _HALF_TAPS), 2 * _HALF_TAPS)
        numbers = stretches(probes)
        self._stretch = numbers[numbers >= 0]
        self._places = probes.starts[numbers >= 0, None] + np.arange(probes.size)
        self._centres = self._places.mean(1)
        self._stray = np.zeros(len(self._centres), bool)
        self.lags, self.clock = self._lines(probes.lags[numbers >= 0])
        self.phases = np.zeros(len(self.lags))  # radians
        self.turn = 0.0  # radians a sample
        self._wander = np.zeros(len(self._centres))
        self._dc = np.zeros(2, np.complex128)
        seen = self._resampled(self._places, self._stretch[:, None])
        self._turn_by(np.angle(np.sum(seen * x[self._places].conj(), 1)))
        for _ in range(_ROUNDS):
            self._refine()
        # A slip next to either end leaves too little beyond it to line up.
        sound = self._places[~self._stray]
        self._first = 0 if numbers[0] >= 0 and not self._stray[0] else sound[0, 0]
        self._last = len(x) if numbers[-1] >= 0 and not self._stray[-1] else sound[-1, -1]
        self._slips = [self._slip(*pair) for pair in pairwise(range(len(self.lags)))]

    @classmethod
    def find(cls, x: Samples, y: Samples) -> "BenchFaults | None":
        """None where the input cannot be followed through the output. Both peak near 1."""
        match = coarse_match(x, y)
        mean = complex(y.mean())
        still = (y - mean) * np.exp(-2j * np.pi * match.frequency * np.arange(len(y)))
        probes = follow(x, still, int(match.lag))
        if probes is None or (stretches(probes) >= 0).sum() < LEAST_PROBES:
            return None
        return cls(x, still, match.frequency, mean, probes)

    def removed(self) -> tuple[Samples, NDArray[np.bool_]]:
        """The output on the input's time axis without the faults, and which of its samples were captured."""
        output = np.zeros(len(self._x), np.complex128)
        valid = np.zeros(len(self._x), bool)
        firsts = [self._first, *(start + _SLIP_GUARD for _, start in self._slips)]
        lasts = [*(end - _SLIP_GUARD for end, _ in self._slips), self._last]
        for stretch, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            for start in range(first, last, _AT_ONCE):
                places = np.arange(start, min(start + _AT_ONCE, last))
                output[places] = self._corrected(places, stretch)
                times = self._times(places, stretch)
                valid[places] = (times >= 0) & (times <= self._length - 1)
        return output, valid

    def described(self, sample_rate: float | None) -> list[str]:
        """A line for each fault that is large enough to matter."""
        seen = self._corrected(self._places, self._stretch[:, None])
        power = mean_power(seen)
        least = _NOTABLE * max(self._error, _LEAST_ERROR)
        cycles = self._frequency + self.turn / (2 * np.pi * (1 + self.clock))
        receiver_dc, transmitter_dc = self._dc_terms(self._places, self._stretch[:, None])
        dc = mean_power((self._dc[0] + self._mean) * receiver_dc + self._dc[1] * transmitter_dc) / power
        spread = float(self._centres.std())
        lines = {
            offset_in_words(cycles, sample_rate): (2 * np.pi * cycles * spread) ** 2,
            f"a phase that wanders by {np.degrees(np.ptp(self._wander)):.1f}°": float(self._wander.var()),
            f"a sample clock {self.clock * 1e6:+.3g} ppm off": (self.clock * spread) ** 2 * self._steepness,
            f"DC at {10 * np.log10(dc + 1e-30):.1f} dB of the signal": dc,
        }
        notes = [f"Corrected {line}." for line, error in lines.items() if error > least]
        for stretch, (place, _) in enumerate(self._slips):
            slip = self.lags[stretch + 1] - self.lags[stretch]
            notes.append(
                f"Mended a slip near sample {round(place * (1 + self.clock) + self.lags[stretch]):,} of the output: "
                f"{abs(round(slip)):,} sample(s) {'dropped' if slip < 0 else 'too many'}."
            )
        for edge, side in ((self._first, "before"), (self._last, "after")):
            if 0 < edge < len(self._x):
                notes.append(f"Left out all {side} sample {edge:,} of the input, where the output is out of step.")
        return notes

    def _refine(self) -> None:
        """One Gauss–Newton step: fit the rough model, then each probe's delay and phase against it."""
        places = self._places
        stretch = self._stretch[:, None]
        seen = self._resampled(places, stretch)
        terms = rough_terms(self._x, places, self._dc_terms(places, stretch))
        weights = least_squares(terms[~self._stray], seen[~self._stray])
        model = terms[..., :-2] @ weights[:-2]
        self._dc = weights[-2:]
        error = seen - terms @ weights
        energy = np.sum(np.abs(model) ** 2, 1)
        along = np.sum(error * model.conj(), 1)
        # A change of gain is the amplifier's own, and must stay in the NMSE.
        missed = np.sum(np.abs(error) ** 2, 1) / energy - np.abs(along / energy) ** 2
        self._stray = missed > max(_STRAY_ERROR, _OVER_USUAL_ERROR * float(np.median(missed)))
        self._error = mean_power(error[~self._stray]) / mean_power(model)
        slope = (self._resampled(places + 0.05, stretch) - self._resampled(places - 0.05, stretch)) / 0.1
        slope -= terms[..., -2] * self._dc[0] * (-2j * np.pi * self._frequency)
        # Off the centre of the band a delay also turns the phase, so the two are solved together.
        centre = np.sum(slope * model.conj(), 1).imag / energy
        slope -= 1j * centre[:, None] * model
        late = -np.sum(error * slope.conj(), 1).real / np.sum(np.abs(slope) ** 2, 1)
        self._steepness = mean_power(slope) / mean_power(model)
        lags, clock = self._lines(late)
        self.lags = self.lags + lags
        self.clock = self.clock + clock
        moved = lags[self._stretch] + clock * self._centres
        self._turn_by(np.angle(energy + along) + centre * moved, self._error)

    def _turn_by(self, phases: Reals, error: float = 0.0) -> None:
        """Add each probe's phase: as a straight line, and as a wander if that is large beside the ``error``."""
        parts = [self._stretch == stretch for stretch in range(len(self.lags))]
        total = np.concatenate([np.unwrap(phases[part]) for part in parts]) + self._wander
        starts, turn = self._lines(total)
        self.phases = self.phases + starts
        self.turn = self.turn + turn
        rest = total - starts[self._stretch] - turn * self._centres
        rest = np.interp(self._centres, self._centres[~self._stray], rest[~self._stray])
        for part in parts:
            if part.sum() >= _SMOOTHED_PROBES:
                rest[part] = signal.savgol_filter(rest[part], _SMOOTHED_PROBES, 3)
        self._wander = rest if rest.var() > _NOTABLE_WANDER * max(error, _LEAST_ERROR) else 0 * rest

    def _lines(self, values: Reals) -> tuple[Reals, float]:
        """Parallel lines through the probes' values: each stretch's value at sample 0, and their slope."""
        design = np.c_[np.eye(self._stretch[-1] + 1)[self._stretch], self._centres / len(self._x)]
        weights = np.linalg.norm(self._x[self._places], axis=1) * np.where(self._stray, 1e-3, 1)
        solution = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
        return solution[:-1], float(solution[-1]) / len(self._x)

    def _slip(self, before: int, after: int) -> tuple[int, int]:
        """The input's samples at which one stretch ends and the next begins."""
        known = self._places[self._stretch == before][-1], self._places[self._stretch == after][0]
        places = np.arange(known[0][0], known[1][-1] + 1)
        errors = []
        for stretch, probe in zip((before, after), known, strict=True):
            gain = least_squares(self._x[probe, None], self._corrected(probe, stretch))
            errors.append(np.cumsum(np.abs(self._corrected(places, stretch) - gain * self._x[places]) ** 2))
        lost = min(max(0, round(self.lags[before] - self.lags[after])), len(places) - 1)
        end = int(places[0] + np.argmin(errors[0][: len(places) - lost] - errors[1][lost:])) + 1
        return end, end + lost

    def _times(self, places: Places | Reals, stretch: Places | int) -> Reals:
        return np.asarray(places * (1 + self.clock) + self.lags[stretch])

    def _unturning(self, places: Places | Reals, stretch: Places | int) -> Samples:
        wander = interpolate.make_interp_spline(self._centres, self._wander, k=1)(places)
        return np.asarray(np.exp(-1j * (self.phases[stretch] + self.turn * places + wander)))

    def _dc_terms(self, places: Places, stretch: Places | int) -> list[Samples]:
        """The receiver's DC stands still in the capture, and the transmitter's turns with the carrier."""
        carrier = np.exp(-2j * np.pi * self._frequency * self._times(places, stretch))
        return [carrier * self._unturning(places, stretch), np.ones(places.shape, np.complex128)]

    def _resampled(self, places: Places | Reals, stretch: Places | int) -> Samples:
        whole, phase = np.divmod(np.rint(self._times(places, stretch) * _PHASES).astype(int), _PHASES)
        windows = self._windows[(whole + 1).clip(0, len(self._windows) - 1)]
        return np.asarray(np.einsum("...k,...k", windows, _interpolator()[phase]) * self._unturning(places, stretch))

    def _corrected(self, places: Places, stretch: Places | int) -> Samples:
        return np.asarray(self._resampled(places, stretch) - np.stack(self._dc_terms(places, stretch), -1) @ self._dc)


def offset_in_words(cycles: float, sample_rate: float | None) -> str:
    offset = f"{cycles * sample_rate:+.4g} Hz" if sample_rate else f"{cycles:+.3g} cycles a sample"
    return f"a carrier offset of {offset}"


@cache
def _interpolator() -> Reals:
    """A Kaiser-windowed sinc for each fraction of a sample."""
    distance = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1) - np.arange(_PHASES)[:, None] / _PHASES
    return np.asarray(np.sinc(distance) * special.i0(8 * np.sqrt(1 - (distance / _HALF_TAPS) ** 2)) / special.i0(8))

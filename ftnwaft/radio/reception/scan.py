"""Trying every burst of a recording until a payload is whole."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import tee

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.iq.reader import IqFile
from ftnwaft.radio.acquisition.notch import Notched
from ftnwaft.radio.acquisition.rates import MOST_SAMPLES_A_SYMBOL, SAME_RATE, Guess, guess_ratios
from ftnwaft.radio.acquisition.search import Hit, Search
from ftnwaft.radio.acquisition.spectrum import Survey, survey
from ftnwaft.radio.acquisition.tuner import Tuned
from ftnwaft.radio.burst import Burst
from ftnwaft.radio.reception.decoding import ReceivedFrame
from ftnwaft.radio.reception.frames import Event, Reception, Slip
from ftnwaft.radio.reception.repeats import Repeats, Shares
from ftnwaft.radio.reception.tracking import Track
from ftnwaft.receivers.base import Receiver

_CLEARLY = 1.4  # times less of the preamble left unexplained, to prefer another amplifier
_FRUITLESS_BURSTS = 4  # in a row, after which a burst is given up if its frame 0 fails
_SAMPLES_FOR_GUESSES = 2**20  # each guess of the rate costs a search, so a long recording gets the likeliest only


@dataclass
class Attempt:
    """One burst, and what became of it."""

    hit: Hit
    notched: Notched
    track: Track  # on the preamble
    snr_db: dict[int, float] = field(default_factory=dict)  # of the frames that passed
    failed: dict[int, float] = field(default_factory=dict)  # the power of the others
    slips: list[Slip] = field(default_factory=list)


class Scan:
    """``ratio`` is the recording's sample rate over the burst's, as far as known.

    ``bare`` is the burst without an amplifier: a loopback has met none, and cancelling its distortion would add it.
    """

    def __init__(
        self, recording: IqFile, detector: Receiver, ratio: float, max_offset: float, bare: Burst | None = None
    ) -> None:
        self.recording = replace(recording, fetch=partial(_fetch_finite, recording))
        self.detector = detector
        self.ratio = ratio
        self.max_offset = max_offset
        self.burst = Burst(detector.link)
        self._bare = bare
        q = detector.link.pulses.oversampling
        rate = recording.sample_rate or 1
        if not self.burst.width <= q * ratio <= MOST_SAMPLES_A_SYMBOL:
            least, most = (rate / ratio / q * samples for samples in (self.burst.width, MOST_SAMPLES_A_SYMBOL))
            raise InputError(
                f"{recording.path} has {rate:,.0f} samples/s, and a burst played at {rate / ratio:,.0f} needs "
                f"{least:,.0f} to {most:,.0f}. Check --sample-rate and --burst-rate, or record at such a rate."
            )
        self.repeats = Repeats(self.burst.framing)
        self.payload: bytes | None = None
        self.attempts: list[Attempt] = []
        self.searches: list[Search] = []
        self.guesses: list[Guess] = []

    @cached_property
    def survey(self) -> Survey:
        return survey(self.recording)

    def __iter__(self) -> Iterator[Attempt | Event]:
        """Each burst as it is found, followed by its frames."""
        tried: set[tuple[float, bool, int, int]] = set()
        for search in self._searches():
            self.searches.append(search)
            (hits,) = tee(search, 1)
            known = len(self.attempts)
            for hit in hits:
                if _is_new(hit, search, tried):
                    self.attempts.append(attempt := self._acquired(hit, search))
                    yield attempt
                    reception = self._reception(attempt, partial(self._end_of, attempt, hits))
                    yield from self._collected(attempt, reception.from_the_preamble())
                    if self.payload is not None:
                        return
            if good := next((attempt for attempt in self.attempts[known:] if attempt.snr_db), None):
                reception = self._reception(good, partial(float, self.attempts[known].hit.sample))
                yield from self._collected(good, reception.from_the_start())
                if self.payload is not None:
                    return

    def _searches(self) -> Iterator[Search]:
        """The cheapest and most sensitive first."""
        q = self.burst.link.pulses.oversampling
        notched = Notched(self.recording, q * self.ratio)
        yield Search(notched, self.burst, self.ratio, self.max_offset)
        yield Search(notched, self.burst, self.ratio, None)
        self.guesses = guess_ratios(self.recording, self.burst, self.survey.bands(), self.recording.sample_rate)
        # A preamble shows only near its own rate, so once one has, only a certain guess is worth a search.
        certain = [guess for guess in self.guesses if guess.certain][:2]
        guesses = certain if certain or self.attempts else self.guesses
        known = len(self.attempts)
        for _, ratio in guesses[: max(2, _SAMPLES_FOR_GUESSES // max(1, self.recording.length))]:
            if math.isclose(ratio, self.ratio, rel_tol=SAME_RATE):
                if known:
                    return
            elif q * ratio >= self.burst.width:
                yield Search(Notched(self.recording, q * ratio), self.burst, ratio, None)
                if len(self.attempts) > known:
                    return

    def _end_of(self, attempt: Attempt, hits: Iterator[Hit]) -> float:
        """Where the next burst begins. Its hit stays in the ``tee``."""
        recent = self.attempts[-_FRUITLESS_BURSTS - 1 :]
        if len(recent) > _FRUITLESS_BURSTS and not any(one.snr_db for one in recent):
            return attempt.track.start_of(1) * attempt.hit.tuning.ratio
        return next((hit.sample for hit in copy(hits)), math.inf)

    def _acquired(self, hit: Hit, search: Search) -> Attempt:
        tuned = Tuned(search.recording, self.burst, hit.tuning)
        track = Track(self.burst, tuned, hit.sample / hit.tuning.ratio, 0.0).on_preamble()
        if self._bare:
            rival = replace(track, burst=self._bare).on_preamble()
            track = rival if _CLEARLY * rival.noise_variance < track.noise_variance else track
        return Attempt(hit, search.recording, track)

    def _reception(self, attempt: Attempt, end: Callable[[], float]) -> Reception:
        burst = attempt.track.burst
        detector = self.detector if burst is self.burst else self.detector.on(burst.link)
        return Reception(attempt.track, detector, lambda: end() / attempt.hit.tuning.ratio)

    def _collected(self, attempt: Attempt, events: Iterator[Event]) -> Iterator[Event]:
        run: Shares = {}
        for event in events:
            if not isinstance(event, ReceivedFrame):  # what follows may be another payload's
                self.payload = self.repeats.add(run)
                run = {}
                if self.payload is not None:
                    return
                attempt.slips += [event] if isinstance(event, Slip) and event.lost is not None else []
            elif event.share is None or event.snr_db is None:
                attempt.failed[event.number] = event.power
            else:
                attempt.snr_db[event.number] = event.snr_db
                run[event.number] = event.share
            yield event
        self.payload = self.repeats.add(run)


def _fetch_finite(recording: IqFile, start: int, count: int) -> Array:
    """Bytes of another type, read as cf64, give numbers that cannot even be squared."""
    samples = recording.read(start, count)
    if abs(samples.view(float)).max() > 1e40:
        raise InputError(f"{recording.path} holds samples above 1e40, which no radio gives.{recording.format_hint()}")
    return samples


def _is_new(hit: Hit, search: Search, tried: set[tuple[float, bool, int, int]]) -> bool:
    """The wide search finds again what the narrow one has found. ``tried`` holds coarse times and frequencies."""
    kind = (search.ratio, hit.tuning.mirrored)
    length = search.preamble_samples
    time = round(4 * hit.sample / length)
    frequency = round(hit.tuning.carrier * length / 8)
    new = not any((*kind, time + late, frequency + high) in tried for late in (-1, 0, 1) for high in (-1, 0, 1))
    tried.add((*kind, time, frequency))
    return new

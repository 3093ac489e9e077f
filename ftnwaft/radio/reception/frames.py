"""Going through a burst frame by frame, and on past the places where samples were lost."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ftnwaft.radio.framing import read_header
from ftnwaft.radio.reception.decoding import ReceivedFrame, decode
from ftnwaft.radio.reception.resync import Lock, find_frames, while_in_place
from ftnwaft.radio.reception.tracking import Track
from ftnwaft.receivers.base import Receiver

# Between two looks at the timing and the carrier. While both stand still it doubles, since larger batches are faster.
_FEWEST_SYMBOLS = 8192
_MOST_SYMBOLS = 32768
_STILL_SYMBOLS = 0.5
_STILL_CYCLES = 0.1  # in a frame
_FAILURES_IN_A_ROW = 32  # after which only the pilot is looked for
_FRAMES_OF_UNKNOWN_COUNT = 4  # the same without frame 0, when the burst may simply have ended
_LEAST_SLIP = 2.0  # symbols. A clock offset moves the timing by less


class Slip(NamedTuple):
    """The frames go on, but not where they should. It counts in samples of the recording."""

    sample: float  # about where
    lost: float | None  # negative if samples were added; None if these are the frames of another burst
    resumes_at: int  # the number of the frame


class Finished:
    """The last frame of a burst has passed."""


Event = ReceivedFrame | Slip | Finished


class Reception:
    """Frames in turn, failed ones too, up to the sample ``end()``. That is slow to find, and is asked for late."""

    def __init__(self, track: Track, detector: Receiver, end: Callable[[], float]) -> None:
        self.track = track
        self.detector = detector
        self.end = end
        self._slot = track.frame_samples
        self._limit = float(track.recording.length)
        self._count: int | None = None
        self._symbols_at_once = _FEWEST_SYMBOLS
        self._settled: Track | None = None  # as of the last frame that passed, or the preamble
        self._searched = -self._slot / 8  # no frame is left to find ahead of this sample
        # Failures are held back: the frames may yet be found elsewhere, or lie beyond the end of the burst.
        self._failed: dict[int, ReceivedFrame] = {}

    def from_the_preamble(self) -> Iterator[Event]:
        self._settled = self.track
        self._searched = self.track.start_of(0) - self._slot / 2
        return self._from(range(1))

    def from_the_start(self) -> Iterator[Event]:
        """Of the recording, where the frames of a burst may lie whose preamble came earlier."""
        return self._from(range(0))

    def _from(self, numbers: range) -> Iterator[Event]:
        while True:
            if numbers := range(numbers.start, min(numbers.stop, self.track.frames_before(self._limit))):
                yield from self._decode(numbers)
                if not self._failed and numbers.stop == self._count:
                    yield Finished()
                    self._count = None
                    self._settled = None
                    numbers = range(0)
            numbers = self._following(numbers)
            if numbers and not self._failed:
                continue
            self._limit = min(self._limit, self.end())
            expected = bool(numbers) and numbers.start < self.track.frames_before(self._limit)
            last = self.track.start_of(numbers.start) if expected else self._limit - 7 / 8 * self._slot
            if lock := find_frames(self.track, self.detector, self._searched, last, self._failed):
                numbers = self._adopt(lock)
            elif expected:
                self._searched = max(self._searched, last - self._slot / 2)
            else:
                yield from self._failures_before(self.track.frames_before(self._limit) if self._count else 1)
                return

    def _following(self, numbers: range) -> range:
        """The frames to try next at the same timing, if any."""
        if not numbers or len(self._failed) >= (_FAILURES_IN_A_ROW if self._count else _FRAMES_OF_UNKNOWN_COUNT):
            return range(0)
        group = max(1, self._symbols_at_once // self.track.burst.slot)
        stop = self._count or numbers.stop + _FRAMES_OF_UNKNOWN_COUNT - len(self._failed)
        return while_in_place(self.track, range(numbers.stop, min(numbers.stop + group, stop)))

    def _adopt(self, lock: Lock) -> range:
        """The frames to try at the new timing."""
        self.track = lock.track
        first = max(0, lock.number - lock.untried)
        if lock.number >= min(self._failed, default=0):
            first = max(first, min(self._failed, default=0))
        self._searched = self.track.start_of(lock.number) + self._slot / 2
        return range(first, lock.number + 1)

    def _decode(self, numbers: range) -> Iterator[Event]:
        frames, moved = decode(self.track, self.detector, list(numbers))
        still = self._stands_still(moved) and all(frame.share is not None for frame in frames)
        doubled = 2 * len(frames) * moved.burst.slot if still else 0
        self.track = moved
        self._symbols_at_once = min(max(doubled, _FEWEST_SYMBOLS), _MOST_SYMBOLS)
        due = min(self._failed, default=0)
        for frame in frames:
            if frame.share is None:
                self._failed.setdefault(frame.number, frame)
                continue
            if frame.number < due:  # the numbers have started again
                yield from self._failures_before(due + 1)
                self._count = None
                self._settled = None
            if slip := self._slip(frame.number):
                yield from self._failures_before(frame.number if self._settled else 0)
                self._settled = self.track
                yield slip
            yield from self._failures_before(frame.number)
            yield frame
            due = 0
            self._searched = max(self._searched, self.track.start_of(frame.number) + self._slot / 2)
            if frame.number == 0:
                self._count = self.track.burst.framing.frame_count(read_header(frame.share).length)
        if any(frame.share is not None for frame in frames):
            self._settled = self.track

    def _stands_still(self, moved: Track) -> bool:
        symbols = abs(moved.sample - self.track.sample) / moved.burst.link.pulses.oversampling
        return symbols <= _STILL_SYMBOLS and abs(moved.frequency - self.track.frequency) * self._slot <= _STILL_CYCLES

    def _slip(self, number: int) -> Slip | None:
        ratio = self.track.recording.tuning.ratio
        if self._settled is None:
            return Slip(max(0, ratio * self.track.start_of(number)), None, number)
        lost = self._settled.sample - self.track.sample
        # Paths that come and go, or noise that is taken for paths, move the middle too.
        least = _LEAST_SLIP + self._settled.delay_spread + self.track.delay_spread
        if not self._failed or abs(lost) < least * self.track.burst.link.pulses.oversampling:
            return None
        # If the first frame that failed passes now, the slip lies at its very start.
        place = self._settled.start_of(min(self._failed)) + (self._slot / 2 if number > min(self._failed) else 0)
        return Slip(ratio * place, ratio * lost, number)

    def _failures_before(self, number: int) -> list[ReceivedFrame]:
        """The rest are forgotten."""
        failed = self._failed
        self._failed = {}
        return [failed[earlier] for earlier in sorted(failed) if earlier < number]

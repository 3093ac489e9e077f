"""The captures of a SigMF recording, joined on one time axis and at one centre frequency."""

import re
from bisect import bisect_right
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.iq.file import stated_number

_LONGEST_FILL = 2**20  # samples; an hour's pause must not take an hour to search
_MOST_NOTES = 8


class Segment(NamedTuple):
    start: int  # on the time axis, gaps included
    length: int
    offset: int  # of its first sample, in bytes
    shift: float  # that undoes its retuning, in cycles a sample
    phase: float  # of that shift at its first sample, in cycles


class Timeline:
    """Skips header and trailing bytes, fills the gaps that ``core:global_index`` shows, and undoes retuning."""

    def __init__(self, path: Path, metadata: dict[str, Any], size: int, step: int, rate: float | None) -> None:
        """``size`` is that of the dataset and ``step`` that of a sample of all channels, both in bytes."""
        self._path = path
        self._rate = rate
        self._notes: list[str] = []
        self._centre: float | None = None  # that the samples are shifted to
        self._tuned: float | None = None
        self._lost: int | None = None  # the global index less the sample's own
        self._stamp: tuple[int, datetime, float] | None = None
        self.segments: list[Segment] = []
        self.length = self.spare_bytes = 0
        end = size - self._whole(metadata["global"], "trailing_bytes")
        captures = self._in_order(metadata)
        offset = 0
        phase = 0.0
        for (first, capture), (following, _) in zip(captures, [*captures[1:], (size, {})], strict=True):
            offset += self._whole(capture, "header_bytes")
            if offset >= end:
                self._notes.append(f"The data ends before the capture at sample {first:,}, so it may be cut off.")
                break
            count = min(following - first, (end - offset) // step)
            self.length += self._gap(first, capture)
            if self.segments:
                last = self.segments[-1]
                phase = (last.phase + last.shift * (self.length - last.start)) % 1
            self.segments.append(Segment(self.length, count, offset, self._shift(first, capture), phase))
            self.length = self.length + count
            offset = offset + count * step
        if not self.segments:
            raise InputError(f"{path} holds no samples between its header_bytes and trailing_bytes. Check both.")
        self.spare_bytes = max(0, end - offset)

    @property
    def notes(self) -> tuple[str, ...]:
        more = len(self._notes) - _MOST_NOTES
        return (*self._notes[:_MOST_NOTES], *([f"The captures have {more:,} more such breaks."] if more > 0 else []))

    def read(self, start: int, count: int, stored: Callable[[int, int, int], Array]) -> Array:
        """``stored(offset, start, count)`` gives samples of the segment that begins at the byte ``offset``."""
        samples = np.zeros(count, np.complex128)
        low, high = (bisect_right(self.segments, at, key=lambda one: one.start) for at in (start, start + count))
        for segment in self.segments[max(low - 1, 0) : high]:
            first = max(start - segment.start, 0)
            last = min(start + count - segment.start, segment.length)
            if first < last:
                part = stored(segment.offset, first, last - first)
                if segment.shift or segment.phase:
                    part = part * np.exp(2j * np.pi * (segment.phase + segment.shift * np.arange(first, last)))
                samples[segment.start + first - start :][: last - first] = part
        return samples

    def _whole(self, fields: dict[str, Any], name: str) -> int:
        value = fields.get(f"core:{name}") or 0
        number = stated_number(self._path, f"core:{name}", value)
        return value if isinstance(value, int) else round(number)  # a float would round a 64-bit count

    def _in_order(self, metadata: dict[str, Any]) -> list[tuple[int, dict[str, Any]]]:
        """Each capture with the index of its first sample in the dataset."""
        captures = sorted(((self._whole(c, "sample_start"), c) for c in metadata["captures"]), key=lambda c: c[0])
        origin = self._whole(metadata["global"], "offset")  # of one file among several; not all writers add it
        if captures and captures[0][0] >= origin:
            captures = [(first - origin, capture) for first, capture in captures]
        return captures if captures and captures[0][0] == 0 else [(0, {}), *captures]

    def _gap(self, first: int, capture: dict[str, Any]) -> int:
        """The zeros that go ahead of a capture."""
        if capture.get("core:global_index") is None:
            self._name_pause(first, capture)
            self._lost = self._lost or (0 if capture else None)
            return 0
        lost = self._whole(capture, "global_index") - first
        gap = 0 if self._lost is None else lost - self._lost
        self._lost = lost
        self._stamp = None
        if gap < 0:
            self._notes.append(f"At sample {first:,} the sample counter steps back by {-gap:,}; joined as it is.")
        elif gap:
            filled = "zeros" if gap <= _LONGEST_FILL else f"{_LONGEST_FILL:,} zeros"
            self._notes.append(f"A gap of {gap:,} samples at sample {first:,} is filled with {filled}.")
        return min(max(gap, 0), _LONGEST_FILL)

    def _name_pause(self, first: int, capture: dict[str, Any]) -> None:
        """A computer's clock cannot count samples, so a gap that only time stamps show is not filled."""
        text = str(capture.get("core:datetime"))
        try:
            time = datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            return
        digits = re.search(r"\.(\d{1,6})", text)
        tick = 10.0 ** -len(digits[1]) if digits else 1.0
        if self._stamp and self._rate:
            pause = (time - self._stamp[1]).total_seconds() - (first - self._stamp[0]) / self._rate
            if pause > max(tick, self._stamp[2], 1 / self._rate):
                self._notes.append(
                    f"The time stamps show a gap of {pause:.3g} s at sample {first:,}; it is not filled."
                )
        self._stamp = first, time, tick

    def _shift(self, first: int, capture: dict[str, Any]) -> float:
        before = self._tuned
        if capture.get("core:frequency") is not None:
            self._tuned = stated_number(self._path, "core:frequency", capture["core:frequency"], least=-1e15)
        if self._tuned is None:
            return 0.0
        away = 0.0 if self._centre is None else self._tuned - self._centre
        undone = self._rate is not None and abs(away) < self._rate
        if self._centre is None or not undone:
            self._centre = self._tuned
            away = 0.0
        if before not in (None, self._tuned):
            outcome = "undone" if undone else "too far to undo" if self._rate else "give --sample-rate to undo it"
            self._notes.append(f"Retuned from {before:,.0f} to {self._tuned:,.0f} Hz at sample {first:,}: {outcome}.")
        return away / (self._rate or 1)

"""An opened I/Q file, whatever its format."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import Span
from ftnwaft.formats.iq.samples import SampleType, format_hint
from ftnwaft.schema.limits import MAX_CAPTURE_SAMPLES

RATE_KEY = "core:sample_rate"


class NoSuchColumns(InputError):
    """The columns, arrays or channel that were asked for are not in the file."""


class Stored(NamedTuple):
    """Where the samples are, in a file whose sample type is only claimed by its name or its metadata."""

    data: Span
    type: SampleType
    offset: int = 0


@dataclass(frozen=True)
class IqFile:
    """All but text, .npz and .mat stay on disk, and are read a stretch at a time."""

    path: Path
    length: int
    fetch: Callable[[int, int], Array]
    metadata: dict[str, Any] = field(default_factory=dict)  # SigMF's global object
    notes: tuple[str, ...] = ()  # lines for the user, on what the reader mended or assumed
    stored: Stored | None = None

    @classmethod
    def of_samples(
        cls, path: Path, rows: Array, rates: Iterable[float | None], convert: Callable[[Array], Array] = np.asarray
    ) -> "IqFile":
        """``rates`` are those that loose labels in the file state. They count only if they agree."""
        stated = set(filter(None, rates))
        metadata = {RATE_KEY: stated.pop()} if len(stated) == 1 else {}
        return cls(path, len(rows), lambda start, count: convert(rows[start : start + count]), metadata)

    @property
    def sample_rate(self) -> float | None:
        return self.metadata.get(RATE_KEY)

    def format_hint(self) -> str:
        """A sentence that names another sample type which the bytes look like, or nothing."""
        return format_hint(*self.stored) if self.stored else ""

    def read(self, start: int, count: int) -> Array:
        """``count`` complex samples from ``start`` on, with zeros outside the file."""
        first = max(start, 0)
        last = min(start + count, self.length)
        samples = np.zeros(count, np.complex128)
        if first < last:
            samples[first - start : last - start] = self.fetch(first, last - first)
        if not np.isfinite(samples).all():
            place = start + np.isfinite(samples).argmin()
            raise InputError(f"{self.path}: sample {place} is NaN or infinite.{self.format_hint()}")
        return samples

    def read_all(self) -> Array:
        if self.length > MAX_CAPTURE_SAMPLES:
            raise InputError(f"{self.path} holds {self.length:,} samples; the limit is {MAX_CAPTURE_SAMPLES:,}.")
        return self.read(0, self.length)


def stated_number(path: Path, name: str, value: Any, least: float = 0.0) -> float:
    """A number in a file's metadata, which some writers put in quotes."""
    try:
        if not isinstance(value, bool) and least <= float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{path}: {name} is {value!r:.40}. Mend it to a number of {least:g} or more.")


def chosen_channel(path: Path, channels: int, choice: str | None) -> int:
    """The index of the channel that the user named, counting from 1."""
    if choice is None and channels == 1:
        return 0
    if choice and choice.isdecimal() and 1 <= int(choice) <= channels:
        return int(choice) - 1
    raise NoSuchColumns(f"{path} holds {channels} channel(s) of I and Q. Name one by its number, as --columns 1.")

"""How I and Q are stored as bytes, and which way some bytes look to be stored."""

import re
from dataclasses import dataclass

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import Span

_PROBES = 32
_PROBE_BYTES = 8192
_BLOCK_BYTES = 512
_CLEARLY_SHORTER = 0.04  # of the bytes' length; noise of the right type comes out 0.08 to 0.4 shorter


@dataclass(frozen=True)
class SampleType:
    """Interleaved I and Q. Integers stand for −1 to 1."""

    kind: str  # f, i or u
    bits: int  # of I, and of Q
    order: str = "<"
    zero: float | None = None  # of an unsigned type, if not half of its range

    @property
    def size(self) -> int:
        return self.bits // 4

    @property
    def unit(self) -> float:
        """The stored value that stands for 1."""
        return 1.0 if self.kind == "f" else 2.0 ** (self.bits - 1)

    @property
    def sigmf_name(self) -> str:
        return f"c{self.kind}{self.bits}" + ("" if self.bits == 8 else "_le" if self.order == "<" else "_be")

    def decode(self, data: bytes) -> Array:
        if self.bits == 24:  # NumPy has no such type, so each value becomes the top of an int32
            padded = np.pad(np.frombuffer(data, "u1").reshape(-1, 3), ((0, 0), (1, 0)))
            return SampleType("i", 32).decode(padded.tobytes())
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(data, self._dtype).astype(np.float64)
        if self.kind != "f":
            values = (values - self._zero) / self.unit
        return values.view(np.complex128)

    def encode(self, samples: Array) -> bytes:
        values = np.ascontiguousarray(samples, np.complex128).view(np.float64)
        if self.kind != "f":
            if (peak := np.abs(values).max(initial=0)) > 1 + 1e-6:
                raise InputError(f"A sample of {peak:.3g} would be clipped: integers end at 1. Use --peak 1 or less.")
            limits = np.iinfo(self._dtype)
            values = (values * self.unit + self._zero).round().clip(limits.min, limits.max)
        return values.astype(self._dtype).tobytes()

    def read(self, data: Span, offset: int, start: int, count: int, channel: int = 0, channels: int = 1) -> Array:
        """Samples of one of several interleaved channels, whose first sample is at the byte ``offset``."""
        step = self.size * channels
        return self.decode(data.read(offset + start * step, count * step))[channel::channels]

    @property
    def _dtype(self) -> str:
        return f"{self.order}{self.kind}{self.bits // 8}"

    @property
    def _zero(self) -> float:
        return self.zero or (self.unit if self.kind == "u" else 0.0)


RAW_TYPES = {
    "cf32": SampleType("f", 32),
    "cf64": SampleType("f", 64),
    "cs16": SampleType("i", 16),
    "cs8": SampleType("i", 8),
    "cu8": SampleType("u", 8, zero=127.5),  # as an RTL-SDR has it
    "cf32_be": SampleType("f", 32, ">"),
    "cf64_be": SampleType("f", 64, ">"),
    "cs16_be": SampleType("i", 16, ">"),
}
RAW_FORMATS = tuple(RAW_TYPES)
_ALIASES = {"fc32": "cf32", "cfile": "cf32", "fc64": "cf64", "sc16": "cs16", "ci16": "cs16", "sc8": "cs8", "ci8": "cs8"}
RAW_SUFFIXES = {f".{name}": _ALIASES.get(name, name) for name in (*RAW_FORMATS, *_ALIASES)}


def raw_type(name: str) -> SampleType:
    if f".{name}" not in RAW_SUFFIXES:
        raise InputError(f"--format {name} is not allowed: use one of {', '.join(RAW_FORMATS)}.")
    return RAW_TYPES[RAW_SUFFIXES[f".{name}"]]


def sigmf_type(name: str) -> SampleType | None:
    """None for real samples, and for a name that SigMF does not define."""
    found = re.fullmatch(r"c(?:(f)(32|64)|([iu])(8|16|32))(_le|_be)?", name)
    if not found:
        return None
    return SampleType(found[1] or found[3], int(found[2] or found[4]), ">" if found[5] == "_be" else "<")


def likeliest_format(data: Span, other_than: SampleType | None = None, offset: int = 0) -> str | None:
    """The raw format in which the bytes look most like a signal, if clearly more so than in ``other_than``.

    A signal's values lie close together, so they could be stored shorter. Read as a wrong type, they cannot.
    """
    starts = np.unique(np.linspace(0, max(0, data.size - offset - _PROBE_BYTES), _PROBES).astype(int) // 16 * 16)
    probes = (data.read(offset + start, _PROBE_BYTES) for start in starts.tolist())
    words = np.concatenate([np.frombuffer(probe, "u8", len(probe) // 16 * 2) for probe in probes]).reshape(-1, 2)
    content = words[words.any(1)].tobytes()  # silence is the same in most types
    content = content[: len(content) // _BLOCK_BYTES * _BLOCK_BYTES]
    if not content or (other_than and _BLOCK_BYTES % other_than.size):
        return None
    lengths = {name: _coded_length(content, stored) for name, stored in RAW_TYPES.items()}
    best = min(lengths, key=lambda name: lengths[name])
    rival = min(1.0, _coded_length(content, other_than)) if other_than else 1.0
    return best if lengths[best] < rival - _CLEARLY_SHORTER else None


def format_hint(data: Span, other_than: SampleType | None = None, offset: int = 0) -> str:
    """A sentence to end a message with, or nothing."""
    likely = likeliest_format(data, other_than, offset)
    return f" Its bytes look like {in_words(likely)}: try --format {likely}." if likely else ""


def in_words(format: str) -> str:
    return f"{format.removesuffix('_be')} in big-endian byte order" if format.endswith("_be") else format


def _coded_length(content: bytes, stored: SampleType) -> float:
    """The share of its length that ``content`` needs, coded as Gaussian values with a mean and spread a block."""
    values = stored.decode(content).view(np.float64).reshape(len(content) // _BLOCK_BYTES, -1)
    with np.errstate(all="ignore"):
        step = (
            np.abs(values) * 2.0 ** (-23.5 if stored.bits == 32 else -52.5) if stored.kind == "f" else 1 / stored.unit
        )
        bits = np.log2(1 + np.sqrt(2 * np.pi * np.e) * values.std(1, keepdims=True) / step)
    bits = np.where((values == 0) & (stored.kind == "f"), stored.bits / 2, bits)
    return float(np.nan_to_num(bits / stored.bits, nan=2.0).clip(max=2.0).mean())

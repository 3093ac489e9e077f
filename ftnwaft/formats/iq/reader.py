"""The one reader of I/Q files. It picks the format by the file's ending."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import ANY_SIZE, Span, require_file
from ftnwaft.formats.iq.arrays import open_arrays
from ftnwaft.formats.iq.containers import refuse_container
from ftnwaft.formats.iq.file import RATE_KEY, IqFile, Stored, chosen_channel
from ftnwaft.formats.iq.samples import RAW_FORMATS, RAW_SUFFIXES, format_hint, likeliest_format, raw_type
from ftnwaft.formats.iq.sigmf import SIGMF_ARCHIVES, SIGMF_SUFFIXES, open_sigmf, sigmf_pair
from ftnwaft.formats.iq.tar import open_iq_tar
from ftnwaft.formats.iq.text import open_text
from ftnwaft.formats.iq.wav import open_wav
from ftnwaft.schema.limits import RULES, require

__all__ = ["RAW_FORMATS", "IqFile", "likely_format", "needs_format", "open_iq", "read_iq", "split_name"]

_TEXT = (".csv", ".tsv", ".txt")
_ARRAYS = (".npy", ".npz", ".mat")
_IQ_TAR = (".iq.tar", ".iq.tar.gz")
_SIGMF = (*SIGMF_SUFFIXES, *SIGMF_ARCHIVES)


def read_iq(path: str | Path, format: str | None = None, columns: str | Sequence[str | int] | None = None) -> Array:
    """The complex samples of an I/Q file. What the reader mended or doubts comes as a warning.

    Args:
        path: Text, .npy, .npz, .mat, raw samples, stereo WAV, iq.tar or SigMF, with up to 8,388,608 samples.
            `FILE:NAME` picks an array, a struct's field, columns, or a recording of an archive.
        format: The type of raw or SigMF samples, if the file gives none or a wrong one: `cf32`, `cf64`, `cs16`,
            `cs8` or `cu8`; or big-endian `cf32_be`, `cf64_be` or `cs16_be`. Integers are scaled to ±1.
        columns: The columns or arrays that hold I and Q, as `"I_out,Q_out"` or `[3, 4]`, or a channel. Numbers
            count from 1.
    """
    recording = open_iq(path, format, columns=columns)
    samples = recording.read_all()
    for note in filter(None, (*recording.notes, "" if format else recording.format_hint().strip())):
        warnings.warn(f"{recording.path}: {note}", stacklevel=2)
    return samples


def open_iq(
    name: str | Path,
    format: str | None = None,
    sample_rate: float | None = None,
    columns: str | Sequence[str | int] | None = None,
) -> IqFile:
    """As :func:`read_iq`, without reading the samples. A given ``sample_rate``, in Hz, wins over the file's."""
    require("--sample-rate", sample_rate, RULES["amplifier.sample_rate"])
    path, part = split_name(name)
    chosen = columns if columns is None or isinstance(columns, str) else ",".join(map(str, columns))
    stored = raw_type(format) if format else None
    ending = path.name.lower()
    if _is_sigmf(path):
        return open_sigmf(path, part, chosen, stored, sample_rate)
    if ending.endswith(_ARRAYS):
        recording = open_arrays(path, part, chosen)
    elif ending.endswith(".wav"):
        recording = open_wav(path, part or chosen)
    elif ending.endswith(_IQ_TAR):
        recording = open_iq_tar(path, part or chosen)
    elif ending.endswith(_TEXT) or (ending.endswith(".dat") and not format and not _is_binary(path)):
        recording = open_text(path, part or chosen)
    else:
        chosen_channel(path, 1, part or chosen)
        recording = _open_raw(path, format or RAW_SUFFIXES.get(path.suffix.lower()))
    if format and not recording.stored:
        recording = replace(recording, notes=(*recording.notes, "It states its own type, so --format is not used."))
    return replace(recording, metadata=recording.metadata | {RATE_KEY: sample_rate}) if sample_rate else recording


def likely_format(recording: IqFile) -> str | None:
    """Another of ``RAW_FORMATS`` that the bytes of a raw or SigMF recording clearly look like."""
    return likeliest_format(*recording.stored) if recording.stored else None


def needs_format(name: str | Path) -> bool:
    """Whether nothing but ``format`` can tell how the file's samples are stored."""
    path, _ = split_name(name)
    known = _is_sigmf(path) or path.name.lower().endswith((*_TEXT, *_ARRAYS, *_IQ_TAR, ".wav", *RAW_SUFFIXES))
    return not known and (path.suffix.lower() != ".dat" or _is_binary(path))


def split_name(name: str | Path) -> tuple[Path, str | None]:
    """The file and the part of it that ``FILE:NAME`` names."""
    text = str(name)
    if not Path(text).exists():
        for place in reversed([place for place, letter in enumerate(text) if letter == ":"]):
            if Path(text[:place]).is_file():
                return Path(text[:place]), text[place + 1 :] or None
    return Path(name), None


def _is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith(_SIGMF) or (not path.exists() and sigmf_pair(path)[0].exists())


def _is_binary(path: Path) -> bool:
    """Text has no control characters but line ends, tabs and the zeros of UTF-16, and its numbers are ASCII."""
    start = Span.of(require_file(path, ANY_SIZE)).read(0, 2**16)
    control = sum(0 < byte < 9 or 13 < byte < 26 for byte in start)
    foreign = sum(byte > 127 for byte in start)
    return not any(start) or control > len(start) // 200 or foreign > 256 + len(start) // 4


def _open_raw(path: Path, format: str | None) -> IqFile:
    data = Span.of(require_file(path, ANY_SIZE))
    refuse_container(data)
    if format is None:
        endings = ", ".join((*_TEXT, *_ARRAYS, ".wav", _IQ_TAR[0], *SIGMF_SUFFIXES))
        cure = format_hint(data) or f" Give --format ({', '.join(RAW_FORMATS)}), or use one of {endings}."
        raise InputError(f"{path}: its ending does not tell its format.{cure}")
    stored = raw_type(format)
    length, spare = divmod(data.size, stored.size)
    if spare:
        raise InputError(
            f"{path} is cut off, or is not {format}: its size is not a multiple of {stored.size} bytes."
            + format_hint(data, stored)
        )
    return IqFile(path, length, partial(stored.read, data, 0), stored=Stored(data, stored))

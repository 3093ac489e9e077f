"""Stereo WAV, with I on the left. SciPy's reader cannot leave 24-bit or unfinished files on disk."""

import struct
from functools import partial
from pathlib import Path

from ftnwaft.errors import InputError
from ftnwaft.formats.files import ANY_SIZE, Span, require_file
from ftnwaft.formats.iq.file import RATE_KEY, IqFile, chosen_channel
from ftnwaft.formats.iq.samples import SampleType

_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_KINDS = {(_PCM, 8): "u", (_PCM, 16): "i", (_PCM, 24): "i", (_PCM, 32): "i", (_FLOAT, 32): "f", (_FLOAT, 64): "f"}
_MOST_CHUNKS = 1000


def open_wav(path: Path, channel: str | None) -> IqFile:
    file = Span.of(require_file(path, ANY_SIZE))
    try:
        chunks, offset, stated = _chunks(file)
        code, channels, rate, _, step = struct.unpack_from("<HHIIH", chunks[b"fmt "])
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from("<H", chunks[b"fmt "], 24)
        if b"ds64" in chunks:  # RF64 keeps sizes past 4 GiB there
            (stated,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    except (KeyError, struct.error):
        raise InputError(
            f"{path} is cut off, or is not a WAV file. If it is raw, rename it and give --format."
        ) from None
    if channels % 2 or not channels:
        raise InputError(f"{path} has {channels} channel(s). I and Q need two: record baseband, not audio.")
    bits = 8 * step // channels
    if (code, bits) not in _KINDS:
        raise InputError(f"{path} has the WAV encoding {code} with {bits} bits. Save it as PCM or float.")
    present = file.size - offset
    unfinished = not 0 < stated <= present  # a recorder that is stopped or piped never writes the size
    length = (present if unfinished else stated) // step
    if not length:
        raise InputError(f"{path} holds no samples.")
    notes = (f"The WAV header does not give the true length; read the {length:,} samples that are there.",)
    chosen = chosen_channel(path, channels // 2, channel)
    fetch = partial(SampleType(_KINDS[code, bits], bits).read, file, offset, channel=chosen, channels=channels // 2)
    return IqFile(path, length, fetch, {RATE_KEY: float(rate) or None}, notes if unfinished else ())


def _chunks(file: Span) -> tuple[dict[bytes, bytes], int, int]:
    """The start of each chunk ahead of the samples, and the samples' offset and stated size."""
    container, _, form = struct.unpack("<4sI4s", file.read(0, 12))
    chunks: dict[bytes, bytes] = {}
    offset = 12
    for _ in range(_MOST_CHUNKS if container in (b"RIFF", b"RF64", b"BW64") and form == b"WAVE" else 0):
        name, size = struct.unpack("<4sI", file.read(offset, 8))
        if name == b"data":
            return chunks, offset + 8, size
        chunks[name] = file.read(offset + 8, min(size, 64))
        offset += 8 + size + size % 2
    raise KeyError("data")

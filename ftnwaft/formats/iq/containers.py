"""Containers that hold samples among other bytes. Read as raw samples, they would give nonsense."""

import re
import struct

from ftnwaft.errors import InputError
from ftnwaft.formats.files import Span

_PACKETS_CHECKED = 4
_BY_THEIR_START = {
    rb"\x09\x07\x02\x00.{0,200}rx_rate": (
        "a GNU Radio file with metadata headers",
        "Pass it through a File Meta Source into a File Sink, or record with a detached header",
    ),
    rb"\{TYPE: ?[A-Z-]+": (
        "a Rohde & Schwarz waveform (.wv)",
        "Export it as iq.tar, or save the bytes between the '#' of its WAVEFORM tag and the last '}' as .cs16",
    ),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\x0a\x0d\x0d\x0a": (
        "a capture of network packets (pcap)",
        "Join the packets' payloads into a file of raw samples",
    ),
    rb"BLUE(EEEI|IEEE)": ("a MIDAS BLUE file", "Convert it to SigMF"),
    rb"TDSm": ("a TDMS file of National Instruments", "Export its I and Q as text or .mat"),
    rb"RIFF....WAVE": ("a WAV file", "End its name in .wav"),
    rb"\x93NUMPY": ("a NumPy array", "End its name in .npy"),
    rb"MATLAB \d": ("a MATLAB file", "End its name in .mat"),
    rb"\x89HDF\r\n": ("an HDF5 file", "Save its samples as .npy"),
}
_VITA_49 = (
    "a stream of VITA 49 packets",
    "Join their payloads, without headers and trailers, and read those: usually with --format cs16_be",
)


def refuse_container(data: Span) -> None:
    start = data.read(0, 256)
    found = next((words for magic, words in _BY_THEIR_START.items() if re.match(magic, start, re.DOTALL)), None)
    if found := found or (_VITA_49 if _is_vita_49(data) else None):
        raise InputError(f"{data.path} is {found[0]}, not plain samples. {found[1]}.")


def _is_vita_49(data: Span) -> bool:
    """It has no mark, but each header gives its packet's size, and counts the packets of its type modulo 16."""
    offset = 0
    counted = 0
    counts: dict[int, int] = {}
    while counted < _PACKETS_CHECKED and len(header := data.read(offset, 4)) == 4:
        flags, size = struct.unpack(">HH", header)
        kind = flags >> 12
        count = flags & 15
        if kind > 7 or size < 2 or (kind in counts and count != (counts[kind] + 1) % 16):
            return False
        counted += kind in counts
        counts[kind] = count
        offset += 4 * size
    return counted == _PACKETS_CHECKED or (counted > 0 and offset == data.size)

"""Rohde & Schwarz iq.tar: an XML description and the samples, in one tar file."""

from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import Span, require_size
from ftnwaft.formats.iq.archives import archive_members
from ftnwaft.formats.iq.file import RATE_KEY, IqFile, chosen_channel, stated_number
from ftnwaft.formats.iq.samples import SampleType

_TYPES = {f"int{bits}": SampleType("i", bits) for bits in (8, 16, 32)}
_TYPES |= {f"float{bits}": SampleType("f", bits) for bits in (32, 64)}
_MAX_XML_BYTES = 16 * 2**20


def open_iq_tar(path: Path, channel: str | None) -> IqFile:
    """The samples are in volts."""
    fields, data = _contents(path)
    form = fields.get("Format", "").lower()
    stored = _TYPES.get(fields.get("DataType", "").lower())
    if form not in ("complex", "polar") or stored is None:
        raise InputError(
            f"{path} holds {form} {fields.get('DataType')} samples. Export complex or polar {', '.join(_TYPES)}."
        )
    channels = int(stated_number(path, "NumberOfChannels", fields.get("NumberOfChannels", 1), least=1))
    chosen = chosen_channel(path, channels, channel)
    length = int(stated_number(path, "Samples", fields.get("Samples"), least=1))
    if (present := data.size // (stored.size * channels)) < length:
        raise InputError(f"{path} is cut off: it states {length:,} samples and holds {present:,}. Export it again.")
    volts = stated_number(path, "ScalingFactor", fields.get("ScalingFactor", 1), least=1e-300)

    def fetch(start: int, count: int) -> Array:
        values = stored.unit * stored.read(data, 0, start, count, chosen, channels)
        return np.asarray(volts * (values.real * np.exp(1j * values.imag) if form == "polar" else values))

    return IqFile(path, length, fetch, {RATE_KEY: stated_number(path, "Clock", fields.get("Clock", 0)) or None})


def _contents(path: Path) -> tuple[dict[str, str], Span]:
    with archive_members(path) as members:
        described = [name for name in members if name.suffix.lower() == ".xml"]
        if len(described) != 1:
            raise InputError(f"{path} is not an iq.tar file: it holds {len(described)} XML files, not one.")
        text = members[described[0]]()
        require_size(path, text.size, _MAX_XML_BYTES)
        try:
            root = ElementTree.fromstring(text.read(0, text.size))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(f"{path}: {described[0]} is damaged ({error}). Export it again.") from None
        fields = {item.tag.rpartition("}")[2]: item.text.strip() for item in root if item.text}
        data = described[0].parent / PurePosixPath(fields.get("DataFilename", "")).name
        if data not in members:
            raise InputError(f"{path} lacks its DataFilename, {fields.get('DataFilename')}. Export it again.")
        return fields, members[data]()

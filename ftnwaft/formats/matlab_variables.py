"""The variables of a v5 .mat file, each as a file of its own. SciPy cannot list a file that holds an object."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ftnwaft.formats.files import Span

_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15
_LEAST_OBJECT_CLASS = 16  # function handles; then come strings, tables, datetimes and all other objects


class Variable(NamedTuple):
    header: bytes  # of the file
    data: Span
    unpacked_size: int

    def alone(self) -> Any:  # SciPy's stubs omit open files
        return io.BytesIO(self.header + self.data.read(0, self.data.size))


def plain_variables(path: Path) -> Iterator[Variable]:
    """All but the objects. A compressed variable states its size and class in its first bytes."""
    file = Span.of(path)
    header = file.read(0, _HEADER_BYTES)
    start = _HEADER_BYTES
    if 0 in header[:4]:  # v4 has neither a header nor objects
        yield Variable(b"", file, file.size)
        return
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("it does not begin as a MATLAB file does")
    order = "<" if header.endswith(b"IM") else ">"
    while len(head := file.read(start, 1024)) >= _TAG_BYTES:
        kind, size = struct.unpack_from(f"{order}II", head)
        inner = zlib.decompressobj().decompress(head[_TAG_BYTES:], 20) if kind == _COMPRESSED else head
        _, unpacked_size, _, _, flags = struct.unpack_from(f"{order}5I", inner.ljust(20, b"\0"))
        if flags & 255 < _LEAST_OBJECT_CLASS:
            yield Variable(header, Span(path, start, _TAG_BYTES + size), unpacked_size)
        start += _TAG_BYTES + size

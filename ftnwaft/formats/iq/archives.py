"""Members of tar and zip archives. Nothing is unpacked under its own name, or into memory."""

import lzma
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from ftnwaft.errors import InputError
from ftnwaft.formats.files import ANY_SIZE, Span, require_file

Members = dict[PurePosixPath, Callable[[], Span]]

_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


@contextmanager
def archive_members(path: Path) -> Iterator[Members]:
    """For each file in the archive, a function that gives its bytes: in place, or unpacked to a scratch file."""
    with require_file(path, ANY_SIZE).open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    try:
        with (_zip_members if zipped else _tar_members)(path) as members:
            # macOS adds a twin "._NAME" of each file.
            yield {name: member for name, member in members.items() if not name.name.startswith("._")}
    except _DAMAGE as error:
        cause = str(error).splitlines()[0].rstrip(":") if str(error) else type(error).__name__
        raise InputError(f"{path} is cut off, or is not a readable archive ({cause}). Copy it again.") from None


@contextmanager
def _zip_members(path: Path) -> Iterator[Members]:
    def span(member: zipfile.ZipInfo) -> Span:
        return _unpacked(path, archive.open(member), member.file_size)

    with zipfile.ZipFile(path) as archive:
        yield {PurePosixPath(one.filename): partial(span, one) for one in archive.infolist() if not one.is_dir()}


@contextmanager
def _tar_members(path: Path) -> Iterator[Members]:
    def span(member: tarfile.TarInfo) -> Span:
        if archive.fileobj is file and not member.issparse():
            return Span(path, member.offset_data, member.size)
        content = archive.extractfile(member)
        assert content is not None
        return _unpacked(path, content, member.size)

    with path.open("rb") as file, tarfile.open(fileobj=file) as archive:
        members: Members = {PurePosixPath(one.name): partial(span, one) for one in archive if one.isfile()}
        while archive.fileobj is not file and archive.fileobj.read(2**20):
            pass  # a compressed stream is checked at its end, which tarfile never reaches
        yield members


def _unpacked(path: Path, content: IO[bytes], size: int) -> Span:
    folder = tempfile.gettempdir()
    if size > shutil.disk_usage(folder).free / 2:
        raise InputError(
            f"{path} unpacks to {size / 2**20:,.0f} MiB, too much for {folder}. Set TMPDIR to a larger disk."
        )
    with content, tempfile.NamedTemporaryFile(prefix="ftnwaft-", delete=False) as scratch:
        span = Span(Path(scratch.name), 0, size)
        weakref.finalize(span, span.path.unlink, missing_ok=True)
        shutil.copyfileobj(content, scratch)
    return span

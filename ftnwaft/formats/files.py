"""Opening users' files with clear errors, and writing files so that a crash leaves the old ones whole."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import charset_normalizer

from ftnwaft.errors import InputError
from ftnwaft.schema.limits import MAX_UNPACKED_BYTES

ANY_SIZE = 2**62  # the limit of a file that stays on disk
LOCK_FILE = ".lock"
_MAX_JSON_BYTES = 16 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# A short header says nothing of its language. Judged by one byte, the first encoding that decodes the whole file wins.
_WITHOUT_GUESSES: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": 1e9, "language_threshold": 1}


@dataclass(frozen=True)
class Span:
    """``size`` bytes of a file from ``start`` on: all of it, or a member of an archive."""

    path: Path
    start: int
    size: int

    @classmethod
    def of(cls, path: Path) -> "Span":
        return cls(path, 0, path.stat().st_size)

    def read(self, offset: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start + offset)
            return file.read(max(0, min(count, self.size - offset)))


def require_file(path: Path, limit: int = MAX_UNPACKED_BYTES) -> Path:
    """Refuse a file that is missing, empty, or larger than ``limit`` bytes once unpacked."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty.")
    with path.open("rb") as file:
        packed = file.read(4) == b"PK\x03\x04"
    if packed and size <= limit:
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile:
            raise InputError(f"{path} is cut off or damaged. Copy or write it again.") from None
    require_size(path, size, limit)
    return path


def fingerprint(path: Path) -> str:
    with require_file(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_size(path: Path, size: int, limit: int = MAX_UNPACKED_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size / 2**20:,.0f} MiB; the limit is {limit / 2**20:,.0f} MiB.")


def require_new(path: Path) -> Path:
    """Refuse to write over a file, or below one."""
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name, or remove it first.")
    _require_writable_parent(path)
    return path


def require_unused_folder(path: Path, hint: str = "") -> Path:
    if path.exists() and (not path.is_dir() or any(one.name != LOCK_FILE for one in path.iterdir())):
        raise InputError(f"out={path} is not empty. Choose another folder{hint}.")
    _require_writable_parent(path)
    return path


def _require_writable_parent(path: Path) -> None:
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a writable folder.")


def read_text(path: Path, limit: int = MAX_UNPACKED_BYTES) -> str:
    return decode_text(path, require_file(path, limit).read_bytes())


def decode_text(path: Path, data: bytes) -> str:
    """With any line ending turned into ``\\n``."""
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, **_WITHOUT_GUESSES).best()
    if found is None or "\0" in (text := str(found)):
        raise InputError(f"{path} is not a text file, or is UTF-16 with no byte order mark: save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` in one step, once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def require_version(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int | float) or not found >= 1:
        raise InputError(f"{path} has no valid format version ({found!r}).")
    if found > newest:
        raise InputError(f"{path} has format version {found}; this release reads {newest}. Upgrade ftnwaft.")


def write_stored_json(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"format": kind, "format_version": version, **content}) + "\n")


def read_stored_json(path: Path, kind: str, newest: int, entries: Mapping[str, type], what: str) -> dict[str, Any]:
    """One of our own files, with ``entries`` of these types. ``what`` says what it should have been."""
    text = read_text(path, _MAX_JSON_BYTES)
    with suppress(json.JSONDecodeError, KeyError, TypeError, RecursionError):
        content: dict[str, Any] = json.loads(text)
        if content["format"] == kind:
            require_version(path, content["format_version"], newest)
            if all(isinstance(content[name], expected) for name, expected in entries.items()):
                return content
    raise InputError(f"{path} is damaged, or is not {what}.")

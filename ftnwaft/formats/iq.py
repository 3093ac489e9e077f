"""The one reader of I/Q files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array, read_arrays, require_finite_numbers
from ftnwaft.formats.files import require_file
from ftnwaft.formats.iq_text import axis_of, read_iq_text
from ftnwaft.formats.sigmf_files import SIGMF_SUFFIXES, open_sigmf
from ftnwaft.limits import MAX_CAPTURE_SAMPLES

RAW_SUFFIXES = (".cf32", ".fc32", ".cfile")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_STREAMED = 2**62


@dataclass(frozen=True)
class IqFile:
    """An opened file. SigMF, cf32 and .npy stay on disk, and are read a stretch at a time."""

    path: Path
    length: int
    fetch: Callable[[int, int], Array]
    metadata: dict[str, Any] = field(default_factory=dict)  # SigMF's global object

    @property
    def sample_rate(self) -> float | None:
        return self.metadata.get("core:sample_rate")

    def read(self, start: int, count: int) -> Array:
        """``count`` complex samples from ``start`` on, with zeros outside the file."""
        first, last = max(start, 0), min(start + count, self.length)
        samples = np.zeros(count, np.complex128)
        if first < last:
            samples[first - start : last - start] = self.fetch(first, last - first)
        if not np.isfinite(samples).all():
            raise InputError(f"{self.path}: sample {start + np.isfinite(samples).argmin()} is NaN or infinite.")
        return samples

    def read_all(self) -> Array:
        if self.length > MAX_CAPTURE_SAMPLES:
            raise InputError(f"{self.path} holds {self.length:,} samples; the limit is {MAX_CAPTURE_SAMPLES:,}.")
        return self.read(0, self.length)


def read_iq(path: str | Path) -> Array:
    """The complex samples of a text, .npy, .npz, .mat, raw cf32 or SigMF file.

    ``FILE.mat:NAME`` or ``FILE.npz:NAME`` picks one of several arrays.
    """
    return open_iq(path).read_all()


def open_iq(name: str | Path) -> IqFile:
    path, variable = Path(name), None
    if not path.exists() and ":" in path.name:
        stem, _, variable = path.name.rpartition(":")
        path = path.with_name(stem)
    suffix = path.suffix.lower()
    if variable is not None and suffix not in (".npz", ".mat"):
        raise InputError(f"{name} does not exist.")
    if suffix in SIGMF_SUFFIXES or (not path.exists() and Path(f"{path}.sigmf-meta").exists()):
        return IqFile(path, *open_sigmf(path))
    if suffix in RAW_SUFFIXES:
        return _open_raw(require_file(path, _STREAMED))
    if suffix == ".npy":
        return _of_array(path, _map_npy(require_file(path, _STREAMED)))
    if suffix in (".npz", ".mat"):
        return _of_array(path, _choose(path, read_arrays(path, [variable] if variable else None), variable))
    if suffix in _TEXT_SUFFIXES:
        return _of_array(path, read_iq_text(path))
    require_file(path, _STREAMED)
    known = ", ".join((*_TEXT_SUFFIXES, ".npy", ".npz", ".mat", *RAW_SUFFIXES, *SIGMF_SUFFIXES))
    raise InputError(f"{path}: its ending does not tell its format. Use one of {known}.")


def _open_raw(path: Path) -> IqFile:
    length, spare = divmod(path.stat().st_size, 8)
    if spare:
        raise InputError(f"{path} is cut off, or is not cf32: its size is not a multiple of 8 bytes.")
    return IqFile(path, length, lambda start, count: np.fromfile(path, "<c8", count, offset=8 * start))


def _map_npy(path: Path) -> Array:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a readable .npy file of numbers ({error}).") from None


def _choose(path: Path, arrays: dict[str, Array], variable: str | None) -> Array:
    signals = {name: array for name, array in arrays.items() if array.size > 2 and array.dtype.kind in "iufc"}
    if len(signals) == 1:
        return next(iter(signals.values()))
    parts = {axis_of(name): array for name, array in signals.items() if array.dtype.kind != "c"}
    if len(signals) == 2 and set(parts) == {0, 1}:
        if parts[0].size != parts[1].size:
            raise InputError(f"{path}: I has {parts[0].size} samples and Q has {parts[1].size}.")
        return np.stack([require_finite_numbers(str(path), parts[axis].squeeze()) for axis in (0, 1)], -1)
    if not signals:
        raise InputError(f"{path} holds no numeric array{f' named {variable}' if variable else ' of samples'}.")
    raise InputError(f"{path} holds the arrays {', '.join(signals)}. Name one, as {path}:{next(iter(signals))}")


def _of_array(path: Path, array: Array) -> IqFile:
    samples = array.squeeze() if array.size > 1 else array.reshape(-1)
    if samples.dtype.kind == "c" and samples.ndim == 1 and samples.size:
        return IqFile(path, len(samples), lambda start, count: samples[start : start + count])
    if samples.dtype.kind in "if" and samples.ndim == 2 and samples.shape.count(2) == 1:
        pairs = samples if samples.shape[1] == 2 else samples.T
        return IqFile(path, len(pairs), lambda start, count: pairs[start : start + count] @ np.array([1, 1j]))
    raise InputError(
        f"{path} holds {array.dtype} of shape {list(array.shape)}: use a complex vector, or signed real [N, 2]."
    )

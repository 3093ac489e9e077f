"""SigMF recordings, through the ``sigmf`` package."""

import json
import tarfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import read_text, require_file

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")


def sigmf_pair(path: Path) -> tuple[Path, Path]:
    """The metadata and the data file that go with either one, or with their common stem."""
    stem = path.with_suffix("") if path.suffix.lower() in SIGMF_SUFFIXES else path
    return Path(f"{stem}.sigmf-meta"), Path(f"{stem}.sigmf-data")


def open_sigmf(path: Path) -> tuple[int, Callable[[int, int], Array], dict[str, Any]]:
    """The number of samples, a function that reads a stretch of them, and the global metadata."""
    from sigmf import error, sigmffile

    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".sigmf" and path.exists():
                tarfile.open(path, "r:").close()  # a compressed one would be unpacked into memory
                recording = sigmffile.fromarchive(require_file(path, 2**62))
            else:
                recording = _open_pair(*sigmf_pair(path))
    except InputError:
        raise
    except (error.SigMFError, tarfile.TarError, ValueError, KeyError, TypeError, AttributeError) as cause:
        if "hash" in str(cause):
            raise InputError(f"{path} fails its SHA-512 checksum: it is cut off, or was changed.") from None
        raise InputError(f"{path} is not a readable SigMF recording ({cause!r}).") from None
    if not recording.is_complex_data or recording.num_channels != 1:
        raise InputError(f"{path} must hold one channel of complex samples, such as cf32_le or ci16_le.")
    return recording.sample_count, recording.read_samples, recording.get_global_info()


def _open_pair(meta: Path, data: Path) -> Any:
    from sigmf import sigmffile

    if not meta.exists():
        raise InputError(f"{meta} is missing: SigMF samples cannot be read without their metadata.")
    metadata = json.loads(read_text(meta, 64 * 2**20))
    if "core:dataset" in metadata["global"]:
        data = meta.with_name(Path(metadata["global"]["core:dataset"]).name)
    size = sigmffile.dtype_info(metadata["global"]["core:datatype"])["sample_size"]
    if require_file(data, 2**62).stat().st_size % size:
        raise InputError(f"{data} is cut off in the middle of a sample.")
    unchecked = "core:sha512" not in metadata["global"]
    return sigmffile.SigMFFile(metadata=metadata, data_file=data, skip_checksum=unchecked)

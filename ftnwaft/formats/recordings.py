"""Writing bursts as SigMF or raw cf32, and reading back the settings that they were sent with."""

import hashlib
import io
import json
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import replacing, require_new, require_version, write_text
from ftnwaft.formats.iq import RAW_SUFFIXES, IqFile
from ftnwaft.formats.sigmf_files import SIGMF_SUFFIXES, sigmf_pair

VERSION = 1
_SETTINGS_KEY, _VERSION_KEY = "ftnwaft:settings", "ftnwaft:format_version"


def recording_files(path: Path) -> list[Path]:
    """The files that writing to ``path`` makes, none of which may exist yet."""
    suffix = path.suffix.lower()
    if suffix and suffix not in (*RAW_SUFFIXES, *SIGMF_SUFFIXES):
        raise InputError(
            f"{path}: end it in .sigmf-meta or .sigmf (an archive) for SigMF, or in .cf32 for raw samples."
        )
    return [require_new(file) for file in ([path] if suffix in (*RAW_SUFFIXES, ".sigmf") else sigmf_pair(path))]


def write_recording(
    path: Path,
    stretches: Iterable[Array],
    settings: Mapping[str, Any],
    sample_rate: float | None,
    carrier: float | None,
) -> None:
    files = recording_files(path)
    with replacing(files[-1]) as scratch:
        data = scratch.with_suffix(".samples")
        try:
            digest = _write_samples(data, stretches)
            metadata = json.dumps(_metadata(digest, settings, sample_rate, carrier), indent=2) + "\n"
            if path.suffix.lower() == ".sigmf":
                _write_archive(scratch, path.stem, metadata, data)
            else:
                data.replace(scratch)
        finally:
            data.unlink(missing_ok=True)
    if len(files) == 2:
        write_text(files[0], metadata)


def sent_settings(recording: IqFile) -> dict[str, Any]:
    """What ``ftnwaft transmit`` noted in the metadata; empty for any other recording."""
    if _SETTINGS_KEY not in recording.metadata:
        return {}
    require_version(recording.path, recording.metadata.get(_VERSION_KEY), VERSION)
    settings = recording.metadata[_SETTINGS_KEY]
    if not (isinstance(settings, dict) and all(isinstance(settings.get(name), dict) for name in ("link", "code"))):
        raise InputError(f"{recording.path}: {_SETTINGS_KEY} is damaged. Remove it, and give the link as overrides.")
    return settings


def _write_samples(path: Path, stretches: Iterable[Array]) -> str:
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for stretch in stretches:
            file.write(content := stretch.astype("<c8").tobytes())
            digest.update(content)
    return digest.hexdigest()


def _metadata(
    digest: str, settings: Mapping[str, Any], sample_rate: float | None, carrier: float | None
) -> dict[str, Any]:
    import sigmf

    return {
        "global": {
            "core:datatype": "cf32_le",
            "core:version": sigmf.__specification__,
            **({"core:sample_rate": sample_rate} if sample_rate else {}),
            "core:sha512": digest,
            "core:description": "An FTN-WAFT burst, ahead of the amplifier",
            "core:recorder": "ftnwaft",
            "core:extensions": [{"name": "ftnwaft", "version": f"{VERSION}.0.0", "optional": True}],
            _VERSION_KEY: VERSION,
            _SETTINGS_KEY: dict(settings),
        },
        "captures": [{"core:sample_start": 0, **({"core:frequency": carrier} if carrier else {})}],
        "annotations": [],
    }


def _write_archive(path: Path, name: str, metadata: str, data: Path) -> None:
    """The ``sigmf`` package would name the members after the scratch files."""
    text = metadata.encode()
    with tarfile.open(path, "w", format=tarfile.PAX_FORMAT) as archive, data.open("rb") as samples:
        for ending, content, size in (("data", samples, data.stat().st_size), ("meta", io.BytesIO(text), len(text))):
            member = tarfile.TarInfo(f"{name}/{name}.sigmf-{ending}")
            member.size = size
            archive.addfile(member, content)

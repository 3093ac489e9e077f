"""Writing bursts as SigMF or raw samples, and reading back the settings that they were sent with."""

import hashlib
import io
import json
import tarfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import replacing, require_new, require_version, write_text
from ftnwaft.formats.iq.file import IqFile
from ftnwaft.formats.iq.samples import RAW_FORMATS, RAW_SUFFIXES, SampleType, raw_type
from ftnwaft.formats.iq.sigmf import EXTENSION, SIGMF_SUFFIXES, ZERO_KEY, sigmf_pair
from ftnwaft.formats.stored.migrations import ALGORITHMS, algorithms_of, migrated_transmission

VERSION = 1
_SIGMF_VERSION = "1.2.6"  # of the specification; the tests check our files against its schema
_SETTINGS_KEY = "ftnwaft:settings"
_VERSION_KEY = "ftnwaft:format_version"
_ONLY_READ = (".wav", ".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".tar", ".gz", ".xz", ".bz2", ".zip")


def recording_files(path: Path, format: str | None = None) -> list[Path]:
    """The files that writing to ``path`` makes, none of which may exist yet. With a format, any ending will do."""
    _sample_type(path, format)
    paired = path.suffix.lower() in ("", ".sigmf-meta", ".sigmf-data")
    return [require_new(file) for file in (sigmf_pair(path) if paired else [path])]


def full_scale(path: Path, format: str | None = None) -> float | None:
    """The largest magnitude that ``write_recording`` can store: 1 for integers, and None for floats."""
    return None if _sample_type(path, format).kind == "f" else 1.0


def write_recording(
    path: Path,
    stretches: Iterable[Array],
    settings: Mapping[str, Any] | None,
    sample_rate: float | None,
    carrier: float | None,
    format: str | None = None,
) -> None:
    files, stored = recording_files(path, format), _sample_type(path, format)
    with replacing(files[-1]) as scratch:
        data = scratch.with_suffix(".samples")
        try:
            digest = _write_encoded(data, stretches, stored)
            metadata = json.dumps(_metadata(digest, stored, settings, sample_rate, carrier), indent=2) + "\n"
            if path.suffix.lower() == ".sigmf":
                _write_archive(scratch, path.stem, metadata, data)
            else:
                data.replace(scratch)
        finally:
            data.unlink(missing_ok=True)
    if len(files) == 2:
        write_text(files[0], metadata)


def sample_files(path: Path) -> list[Path]:
    """Those that :func:`write_samples` makes, none of which may exist yet."""
    return [require_new(path)] if path.suffix.lower() in (".csv", ".npy") else recording_files(path)


def write_samples(path: Path, stretches: Iterable[Array], length: int, sample_rate: float | None) -> None:
    """So many samples that are no burst: as .csv, .npy, SigMF or raw samples."""
    if path.suffix.lower() not in (".csv", ".npy"):
        write_recording(path, (_unclipped(path, one) for one in stretches), None, sample_rate, None)
        return
    with replacing(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": (length,)})
            file.writelines(one.astype("<c16").tobytes() for one in stretches)
        else:
            file.write(b"I,Q\n")
            for one in stretches:
                np.savetxt(file, np.c_[one.real, one.imag], "%.9g", ",")


def _unclipped(path: Path, samples: Array) -> Array:
    if (limit := full_scale(path)) and (peak := np.abs([samples.real, samples.imag]).max()) > limit:
        raise InputError(f"A sample of {peak:.3g} would clip in {path}, whose integers end at 1: use .cf32.")
    return samples


def sent_settings(recording: IqFile) -> dict[str, Any]:
    """What ``ftnwaft transmit`` noted in the metadata; empty for any other recording."""
    if _SETTINGS_KEY not in recording.metadata:
        return {}
    require_version(recording.path, recording.metadata.get(_VERSION_KEY), VERSION)
    settings = recording.metadata[_SETTINGS_KEY]
    if not (isinstance(settings, dict) and all(isinstance(settings.get(name), dict) for name in ("link", "code"))):
        raise InputError(f"{recording.path}: {_SETTINGS_KEY} is damaged. Remove it, and give the link as overrides.")
    return migrated_transmission(settings, algorithms_of(recording.path, settings))


def _sample_type(path: Path, format: str | None) -> SampleType:
    suffix = path.suffix.lower()
    if suffix in ("", *SIGMF_SUFFIXES):
        return replace(raw_type(format or "cf32"), zero=None)  # the sigmf package reads cu8 about 128
    named = format or RAW_SUFFIXES.get(suffix)
    if named is None or suffix in _ONLY_READ:
        raw = ", ".join(f".{name}" for name in RAW_FORMATS)
        raise InputError(
            f"{path}: end it in .sigmf-meta or .sigmf (an archive) for SigMF, or for raw samples in {raw}."
        )
    if raw_type(named) != raw_type(RAW_SUFFIXES.get(suffix, named)):
        raise InputError(f"{path} would be read as {RAW_SUFFIXES[suffix]}, not --format {format}. End it in .{format}.")
    return raw_type(named)


def _write_encoded(path: Path, stretches: Iterable[Array], stored: SampleType) -> str:
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for stretch in stretches:
            file.write(content := stored.encode(stretch))
            digest.update(content)
    return digest.hexdigest()


def _metadata(
    digest: str,
    stored: SampleType,
    settings: Mapping[str, Any] | None,
    sample_rate: float | None,
    carrier: float | None,
) -> dict[str, Any]:
    return {
        "global": {
            "core:datatype": stored.sigmf_name,
            "core:version": _SIGMF_VERSION,
            **({"core:sample_rate": sample_rate} if sample_rate else {}),
            "core:sha512": digest,
            "core:description": "Samples for the input of an amplifier"
            if settings is None
            else "A burst, ahead of the amplifier",
            "core:recorder": EXTENSION,
            "core:extensions": [{"name": EXTENSION, "version": f"{VERSION}.1.0", "optional": True}],
            _VERSION_KEY: VERSION,
            **({ZERO_KEY: stored.unit} if stored.kind == "u" else {}),
            **({} if settings is None else {_SETTINGS_KEY: {**settings, "algorithms": ALGORITHMS}}),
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

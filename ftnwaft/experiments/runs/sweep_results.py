"""Joins the results of a sweep's jobs."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

from ftnwaft.errors import InputError
from ftnwaft.experiments.launch.folders import CONFIG_FILE, KEPT_PREFIX
from ftnwaft.experiments.settings.tree import Settings, flatten
from ftnwaft.experiments.settings.yaml_file import read_yaml
from ftnwaft.formats.stored.migrations import migrated
from ftnwaft.formats.stored.results import Row

_RESULTS_FILE = "results.csv"
# Rows that differ in these lie on one curve, or already say what tells them apart.
_NOT_LABELS = ("snr_db", "receivers", "fused", "device")


def is_sweep(path: Path) -> bool:
    return path.is_dir() and not (path / _RESULTS_FILE).exists() and not (path / CONFIG_FILE).exists()


def sweep_rows(folder: Path, label: str, read: Callable[[Path, str], list[Row]]) -> list[Row]:
    """Every job's rows, named by the settings in which the jobs differ. A swept link setting joins their case."""
    folders = (file.parent for file in folder.rglob(CONFIG_FILE))
    jobs = sorted((one for one in folders if not re.fullmatch(rf"\.hydra|{KEPT_PREFIX}\d+", one.name)), key=_in_order)
    finished = [job for job in jobs if (job / _RESULTS_FILE).is_file()]
    if not finished:
        raise InputError(f"{folder} holds no {_RESULTS_FILE}, nor does a job in it. Name an evaluation or its sweep.")
    if missing := [str(job) for job in jobs if job not in finished]:
        warnings.warn(f"No results yet in {', '.join(missing)}.", stacklevel=1)
    settings = [flatten(migrated(read_yaml(job / CONFIG_FILE))) for job in finished]
    swept = _swept_keys(settings)
    rows = []
    for job, own in zip(finished, settings, strict=True):
        found = read(job, "")
        in_case = [key for key in swept if key.startswith("link.") and isinstance(own[key], int | float)]
        words = [_word(key, own.get(key)) for key in swept if key not in in_case]
        name = ", ".join(filter(None, [label, *words]))
        for row in found:
            case = [row.get("case", ""), *(f"{key.removeprefix('link.')}={own[key]:g}" for key in in_case)]
            rows.append(row | {"case": " ".join(filter(None, case)), "run": name, "job": str(job.relative_to(folder))})
    return rows


def _swept_keys(settings: list[Settings]) -> list[str]:
    def differs(key: str) -> bool:
        values = [own[key] for own in settings if key in own]
        whole_section = key.endswith("._target_") and not key.startswith("options.")
        return any(value != values[0] for value in values) or (whole_section and len(values) < len(settings))

    keys = [key for key in dict.fromkeys(key for own in settings for key in own) if key not in _NOT_LABELS]
    swept = list(filter(differs, keys))
    # receiver.layers shows again in the options of every receiver.
    return [key for key in swept if not (key.startswith("options.") and f"receiver.{key.split('.')[-1]}" in swept)]


def _word(key: str, value: object) -> str:
    if key.endswith("._target_"):
        return f"{key.removesuffix('._target_')}={str(value or 'default').rpartition('.')[2]}"
    return "" if value is None else f"{key}={value}"


def _in_order(path: Path) -> list[str]:
    """Job 2 before job 10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]

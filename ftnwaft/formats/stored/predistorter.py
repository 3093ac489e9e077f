"""A fitted predistorter as a JSON file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.formats.files import read_text, require_version, write_text
from ftnwaft.limits import Number

VERSION = 1
_KIND = "ftnwaft-predistorter"
_LEVEL = Number(0, 1e9, above=True)


def read_predistorter(path: Path) -> dict[str, Any]:
    """Its ``model``, and the amplifier's ``saturation`` and ``mean_input`` as amplitudes in the model's unit."""
    text = read_text(path, 16 * 2**20)
    try:
        content: dict[str, Any] = json.loads(text)
        if content["format"] == _KIND:
            require_version(path, content["format_version"], VERSION)
            if content["model"] and _LEVEL.allows(content["saturation"]) and _LEVEL.allows(content["mean_input"]):
                return content
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path} is damaged, or is not a predistorter written by ftnwaft fit-dpd.")


def write_predistorter(
    path: Path, model: Mapping[str, Any], saturation: float, mean_input: float, sample_rate: float | None
) -> None:
    header = {"format": _KIND, "format_version": VERSION}
    levels = {"saturation": saturation, "mean_input": mean_input}
    write_text(path, json.dumps(header | levels | {"sample_rate": sample_rate, "model": model}) + "\n")

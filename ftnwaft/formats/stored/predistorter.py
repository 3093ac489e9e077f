"""A fitted predistorter as a JSON file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.formats.files import read_stored_json, write_stored_json
from ftnwaft.schema.limits import Number

VERSION = 1
_KIND = "ftnwaft-predistorter"
_LEVEL = Number(0, 1e9, above=True)


def read_predistorter(path: Path) -> dict[str, Any]:
    """Its ``model``, and the amplifier's ``saturation`` and ``mean_input`` as amplitudes in the model's unit."""
    what = "a predistorter written by ftnwaft fit-dpd"
    content = read_stored_json(path, _KIND, VERSION, dict.fromkeys(("model", "saturation", "mean_input"), object), what)
    if not (content["model"] and _LEVEL.allows(content["saturation"]) and _LEVEL.allows(content["mean_input"])):
        raise InputError(f"{path} is damaged, or is not {what}.")
    return content


def write_predistorter(
    path: Path, model: Mapping[str, Any], saturation: float, mean_input: float, sample_rate: float | None
) -> None:
    content = {"saturation": saturation, "mean_input": mean_input, "sample_rate": sample_rate, "model": model}
    write_stored_json(path, _KIND, VERSION, content)

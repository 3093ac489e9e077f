"""A fitted amplifier as a JSON file."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftnwaft.errors import InputError
from ftnwaft.formats.files import read_text, require_version, write_text

if TYPE_CHECKING:
    from ftnwaft.link.amplifiers.fitting.fit import AmplifierFit
    from ftnwaft.link.amplifiers.memory_polynomial import MemoryPolynomial

VERSION = 1
_KIND = "ftnwaft-amplifier"
_ARGUMENTS = ("terms", "coefficients", "sample_rate", "bandwidth")


def load_amplifier(path: str | Path) -> "MemoryPolynomial":
    """The model that ``ftnwaft fit-pa`` wrote.

    Args:
        path: Its JSON file, of up to 16 MiB.
    """
    from ftnwaft.link.amplifiers.memory_polynomial import MemoryPolynomial

    return MemoryPolynomial(**read_amplifier_arguments(Path(path)))


def read_amplifier_arguments(path: Path) -> dict[str, Any]:
    text = read_text(path, 16 * 2**20)
    try:
        content = json.loads(text)
        if content["format"] == _KIND:
            require_version(path, content["format_version"], VERSION)
            return {name: content[name] for name in _ARGUMENTS}
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path} is damaged, or is not a model written by ftnwaft fit-pa.")


def write_amplifier(path: Path, fit: "AmplifierFit") -> None:
    model = fit.amplifier
    content = {
        "format": _KIND,
        "format_version": VERSION,
        "sample_rate": model.sample_rate,
        "bandwidth": model.bandwidth,
        "capture": {"input_peak": fit.input_peak, "gain": [fit.gain.real, fit.gain.imag], "delay": fit.delay},
        "corrected": list(fit.notes),
        "nmse_db": fit.nmse_db,
        "terms": model.terms,
        "coefficients": model.coefficients.tolist(),
    }
    write_text(path, json.dumps(content) + "\n")

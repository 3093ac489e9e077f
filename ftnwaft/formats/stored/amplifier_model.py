"""A fitted amplifier as a JSON file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftnwaft.formats.files import read_stored_json, write_stored_json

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
    content = read_stored_json(
        path, _KIND, VERSION, dict.fromkeys(_ARGUMENTS, object), "a model written by ftnwaft fit-pa"
    )
    return {name: content[name] for name in _ARGUMENTS} | {"occupied_share": content.get("occupied_share")}


def save_amplifier(fit: "AmplifierFit", path: str | Path) -> None:
    """Write the file that ``ftnwaft fit-pa`` does, for `amplifier.path` and `load_amplifier`.

    Args:
        fit: What `fit_amplifier` returned.
        path: A JSON file. One that exists is replaced.
    """
    model = fit.amplifier
    content = {
        "sample_rate": model.sample_rate,
        "bandwidth": model.bandwidth,
        "occupied_share": model.occupied_share,
        "capture": {"input_peak": fit.input_peak, "gain": [fit.gain.real, fit.gain.imag], "delay": fit.delay},
        "corrected": list(fit.notes),
        "nmse_db": fit.nmse_db,
        "terms": model.terms,
        "coefficients": model.coefficients.tolist(),
    }
    write_stored_json(Path(path), _KIND, VERSION, content)

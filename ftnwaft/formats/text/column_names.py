"""What the name of a column or an array says of its content and its unit."""

import re
from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array

SIDES = {
    "input": {"in", "input", "tx", "sent", "ref", "reference", "x"},
    "output": {"out", "output", "rx", "captured", "meas", "measured", "y"},
}
_ROLES = {
    "I": {"i", "re", "real", "inphase"},
    "Q": {"q", "im", "imag", "imaginary", "quad", "quadrature"},
    "phase": {"phase", "angle", "ang", "arg", "phi", "theta", "ph", "pm", "ampm", "deg", "degrees", "rad", "radians"},
    "magnitude": {"mag", "magnitude", "amp", "ampl", "amplitude", "abs", "envelope", "rho", "power", "db", "dbm"},
}
_INDEX_WORDS = {"index", "idx", "n", "k", "i", "sample", "time", "t", "unnamed"}
_DECIBELS = {"dbm": -30.0, "dbw": 0.0, "dbv": -16.99, "dbmv": -76.99, "dbuv": -136.99, "dbfs": 0.0, "db": 0.0}  # to dBW
_WATTS = {"w": 1.0, "watt": 1.0, "watts": 1.0, "mw": 1e-3, "uw": 1e-6, "kw": 1e3}
_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "vrms": 1.0, "mv": 1e-3, "uv": 1e-6}
_RADIANS = dict.fromkeys(("deg", "degs", "degree", "degrees"), np.pi / 180) | dict.fromkeys(
    ("rad", "radian", "radians"), 1.0
)
_HERTZ = {"k": 1e3, "m": 1e6, "g": 1e9}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "usec": 1e-6, "ns": 1e-9, "nsec": 1e-9}
_OHMS = 50
_LEAST_RATE = 1e4  # Hz; a smaller number is in some other unit


def words(name: str) -> list[str]:
    """``"PoutMax (dBm)"`` has the words p, out, max and dbm."""
    name = re.sub(r"(?i)(?<![a-z])in[-_ ]?phase", "inphase", name).replace("°", " deg ").replace("º", " deg ")
    units = r"(?<![A-Za-z])(?i:db(?:m|w|v|mv|uv|fs)?|[muk][wv]|[kmg]?hz|[mun]s)(?![A-Za-z])|dB[mWV]?$"
    name = re.sub(units, lambda unit: f" {unit[0].lower()} ", re.sub("[µμ]", "u", name))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.findall(r"[a-z]+", re.sub(r"(?<![a-z])([iqpv])(in|out|data)(?![a-z])", r"\1 \2", spaced))


def role_of(name: str) -> str | None:
    """I, Q, phase or magnitude."""
    found = [role for role, known in _ROLES.items() if known & set(words(name))]
    return None if not found or found[:2] == ["I", "Q"] else found[0]


def side_of(name: str) -> str | None:
    """The amplifier's input or output. "Pout in dBm" is the output."""
    return next((side for side in ("output", "input") if SIDES[side] & set(words(name))), None)


def names_an_index(name: str) -> bool:
    return bool(_INDEX_WORDS & set(words(name)))


def in_volts(name: str) -> float | None:
    """The size of the column's unit, if that is one of voltage."""
    return _unit(name, _VOLTS)


def has_level_unit(name: str) -> bool:
    return _unit(name, _DECIBELS | _WATTS | _VOLTS) is not None


def in_decibels(name: str) -> bool:
    return _unit(name, _DECIBELS) is not None


def amplitudes(path: Path, name: str, values: Array) -> Array:
    """Levels as amplitudes. Powers become the RMS volts across 50 Ω, and plain dB a ratio."""
    if (offset := _unit(name, _DECIBELS)) is not None:
        absolute = not {"db", "dbfs"} & set(words(name))
        return np.asarray(10 ** ((values.clip(max=600) + offset) / 20) * (_OHMS**0.5 if absolute else 1))
    if (values < 0).any():
        raise InputError(f"{path}: {name!r} holds {values.min():g}. If it is in decibels, name it '{name} (dBm)'.")
    if (watts := _unit(name, _WATTS)) is not None:
        return np.asarray(np.sqrt(values * watts * _OHMS))
    if in_volts(name) is None and {"p", "power"} & set(words(name)):
        raise InputError(f"{path}: {name!r} has no unit. Name it '{name} (dBm)' or '{name} (W)'.")
    return values * (in_volts(name) or 1.0)


def radians(where: Path | str, name: str, values: Array) -> Array:
    return values * _required_unit(where, name, _RADIANS, "deg", "rad")


def seconds(where: Path | str, name: str, values: Array) -> Array:
    return values * _required_unit(where, name, _SECONDS, "ns", "s")


def hertz(where: Path | str, name: str, values: Array) -> Array:
    units = {"hz": 1.0} | {f"{prefix}hz": size for prefix, size in _HERTZ.items()}
    return values * _required_unit(where, name, units, "Hz", "kHz")


def stated_rate(label: str, value: float) -> float | None:
    """The sample rate in Hz, if ``label`` calls ``value`` one; the label holds the unit too."""
    text = re.sub(r"[^a-z/]", "", label.lower())
    found = re.fullmatch(r"(?:sampl(?:e|ing)(?:rate|freq|frequency)|fs)(?:in)?(?:([kmg]?)(?:hz|sps|sa?/s))?", text)
    rate = value * _HERTZ.get(found[1], 1.0) if found else 1 / value if text == "xdelta" and value else 0.0
    return rate if _LEAST_RATE <= rate <= 1e15 else None


def _required_unit(where: Path | str, name: str, units: dict[str, float], usual: str, other: str) -> float:
    if (unit := _unit(name, units)) is None:
        raise InputError(f"{where}: {name!r} has no unit. Name it '{name} ({usual})' or '{name} ({other})'.")
    return unit


def _unit(name: str, units: dict[str, float]) -> float | None:
    return next((units[word] for word in words(name) if word in units), None)

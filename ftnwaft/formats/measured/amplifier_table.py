"""AM/AM and AM/PM curves in a CSV, as a power sweep or a data sheet gives them."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.text.column_names import amplitudes, has_level_unit, in_decibels, radians, role_of, side_of, words
from ftnwaft.formats.text.table import TextTable

_MOST_ROWS = 10_000
_EXAMPLE = "Pin (dBm),Pout (dBm),Phase (deg)"
_DISAGREEMENT_DB = 1.0
_EXPANSION_DB = 3.0
_SHORT_NAMES = {
    "pi": "input",
    "vi": "input",
    "ibo": "input",
    "drive": "input",
    "pavs": "input",
    "po": "output",
    "vo": "output",
    "obo": "output",
}
_OTHER_MEASURES = {
    *("i", "current", "dc", "pae", "efficiency", "eff", "dissipated", "freq", "frequency", "temp", "temperature"),
    *("loss", "rl", "vswr", "return", "reflection", "reflected", "refl", "gamma", "z", "zin", "zout", "impedance"),
    *("imd", "intermod", "intermodulation", "harmonic", "harm", "spur", "acp", "acpr", "aclr", "evm", "npr"),
    *("noise", "nf", "compression", "comp", "ripple", "flatness", "error", "margin", "psat"),
}
_NUMBERED_MEASURES = re.compile(
    r"(?i)(?<![a-z])(s\W?(11|22|12)|[oi]?i[mp]d?[2-9]|hd?[2-9]|[2-9] ?f[0o]|[oi]?p[13] ?db)(?!\d)"
)


def read_amplifier_table(path: Path) -> dict[str, Any]:
    """A ``TableAmplifier``'s three lists, and where the file's own back-off is 0 dB. Other columns are skipped."""
    table = TextTable(path, lambda names: {"input", "output", "gain"} & set(map(_quantity, names)) > {"input"})
    input_place, output_place, gain_place, phase_place = (
        _place(table, q) for q in ("input", "output", "gain", "phase")
    )
    if input_place is None or (output_place is None and gain_place is None):
        raise InputError(f"{table.where}: its header must name the input, and the output or gain, as {_EXAMPLE}.")
    if not 2 <= len(table.lines) <= _MOST_ROWS or any(map(table.is_complex, table.numeric)):
        raise InputError(f"{path} has {len(table.lines):,} rows. It needs 2 to {_MOST_ROWS:,}, of real numbers.")
    inputs = _levels(table, input_place)
    outputs = inputs * _levels(table, gain_place or 0) if output_place is None else _levels(table, output_place)
    phases = 0 * inputs if phase_place is None else radians(path, table.names[phase_place], table.column(phase_place))
    downwards = inputs[0] > inputs[-1]
    if (wrong := np.flatnonzero(np.diff(-inputs if downwards else inputs) <= 0)).size:
        raise InputError(
            f"{path}, line {table.lines[wrong[0] + 1]}: {table.names[input_place]} repeats or turns back. "
            "Keep one sweep, in order."
        )
    with np.errstate(all="ignore"):
        _warn_if_implausible(table, inputs, outputs, output_place, gain_place)
    inputs, outputs, phases = (values[:: -1 if downwards else 1] for values in (inputs, outputs, phases))
    if phase_place is not None and _is_slope(table.names[phase_place]):
        phases = _integrated(phases, inputs)
    lists = {"input_amplitude": inputs, "output_amplitude": outputs, "phase_deg_table": np.degrees(phases)}
    rounded = {name: [float(f"{v:.10g}") for v in values] for name, values in lists.items()}
    return rounded | {"saturation": 1.0 if _is_back_off(table.names[input_place]) else None}


def _quantity(name: str) -> str | None:
    found = set(words(name))
    if found & _OTHER_MEASURES or _NUMBERED_MEASURES.search(name):
        return None
    if role_of(name) == "phase":
        return "phase"
    if _is_slope(name):
        return None
    if found & {"gain", "g", "gt", "gp"} or re.match(r"(?i)\W*(db\W*)?s\W?21", name):
        return "gain"
    return side_of(name) or next((side for short, side in _SHORT_NAMES.items() if short in found), None)


def _is_back_off(name: str) -> bool:
    found = set(words(name))
    return bool(found & {"backoff", "ibo", "obo", "bo"}) or found >= {"back", "off"}


def _is_slope(name: str) -> bool:
    return bool(re.search(r"(?i)(deg[a-z]*\.?|[°º]|rad[a-z]*|db)[ _]*(/|per)[ _]*db", name))


def _place(table: TextTable, quantity: str) -> int | None:
    """The column of a quantity. One that states it directly wins, and then decibels, which have the finer digits."""
    places = [place for place, name in enumerate(table.names) if _quantity(name) == quantity]
    places = [k for k in places if not (_is_back_off(table.names[k]) or _is_slope(table.names[k]))] or places
    places = [place for place in places if in_decibels(table.names[place])] or places
    if len(places) > 1:
        names = " and ".join(table.names[place] for place in places)
        raise InputError(f"{table.where}: {names} could each be the {quantity}. Keep one of them.")
    return places[0] if places else None


def _levels(table: TextTable, place: int) -> Array:
    name = table.names[place]
    values = table.column(place)
    if _is_back_off(name):  # data sheets write it with either sign
        return amplitudes(table.path, "dB", -values if values.mean() > 0 else values)
    if not (has_level_unit(name) or {"amplitude", "magnitude", "linear"} & set(words(name))):
        unit = "dB" if _quantity(name) == "gain" else "dBm"
        raise InputError(f"{table.where}: {name!r} has no unit. Name it '{name} ({unit})' or '{name} (linear)'.")
    return amplitudes(table.path, name, values)


def _integrated(slopes: Array, inputs: Array) -> Array:
    """A phase from its change for each dB of the rising ``inputs``."""
    steps_db = np.diff(20 * np.log10(inputs.clip(min=inputs[inputs > 0][0])))
    return np.concatenate([[0], np.cumsum(steps_db * (slopes[1:] + slopes[:-1]) / 2)])


def _warn_if_implausible(
    table: TextTable, inputs: Array, outputs: Array, output_place: int | None, gain_place: int | None
) -> None:
    """No list of names is complete, so the numbers are checked too."""
    driven = (inputs > 0) & (outputs > 0)
    gain_db = 20 * np.log10(outputs / inputs)[driven]
    if not driven.any():
        return
    if output_place is not None and gain_place is not None and in_decibels(table.names[gain_place]):
        with suppress(InputError):  # a column that is not used may have gaps
            if np.ptp(gain_db - table.column(gain_place)[driven]) > _DISAGREEMENT_DB:
                output, gain = table.names[output_place], table.names[gain_place]
                message = f"{table.path}: {output} and {gain} disagree. The first is used: remove the wrong one."
                warnings.warn(message, stacklevel=1)
                return
    rising = gain_db[inputs[driven].argsort()]
    ends = 3 if len(rising) > 5 else 1  # so that one stray row is not taken for this
    if (rise_db := np.median(rising[-ends:]) - np.median(rising[:ends])) > _EXPANSION_DB:
        warnings.warn(
            f"{table.path}: the gain rises by {rise_db:.1f} dB with the input, where an amplifier compresses. "
            "Check which columns are the input and the output.",
            stacklevel=1,
        )

"""AM/AM and AM/PM curves in a CSV, as a power sweep or a data sheet gives them."""

from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.column_names import amplitudes, has_level_unit, in_decibels, radians, role_of, side_of, words
from ftnwaft.formats.text_table import TextTable

_MOST_ROWS = 10_000
_EXAMPLE = "Pin (dBm),Pout (dBm),Phase (deg)"


def read_amplifier_table(path: Path) -> dict[str, list[float]]:
    """The three lists of a ``TableAmplifier``. Columns such as efficiency or current are skipped."""
    table = TextTable(path, lambda names: {"input", "output", "gain"} & set(map(_quantity, names)) > {"input"})
    input_place, output_place, gain_place, phase_place = (
        _place(table, q) for q in ("input", "output", "gain", "phase")
    )
    if input_place is None or (output_place is None and gain_place is None):
        raise InputError(f"{table.where}: its header must name the input, and the output or gain, as {_EXAMPLE}.")
    if not 2 <= len(table.lines) <= _MOST_ROWS or any(map(table.is_complex, table.numeric)):
        raise InputError(f"{path} has {len(table.lines):,} rows. It needs 2 to {_MOST_ROWS:,}, of real numbers.")

    def levels(place: int) -> np.ndarray:
        name = table.names[place]
        if not (has_level_unit(name) or {"amplitude", "magnitude", "linear"} & set(words(name))):
            unit = "dB" if place == gain_place else "dBm"
            raise InputError(f"{table.where}: {name!r} has no unit. Name it '{name} ({unit})' or '{name} (linear)'.")
        return amplitudes(path, name, table.column(place))

    inputs = levels(input_place)
    outputs = inputs * levels(gain_place or 0) if output_place is None else levels(output_place)
    phases = 0 * inputs if phase_place is None else radians(path, table.names[phase_place], table.column(phase_place))
    downwards = inputs[0] > inputs[-1]
    if (wrong := np.flatnonzero(np.diff(-inputs if downwards else inputs) <= 0)).size:
        raise InputError(
            f"{path}, line {table.lines[wrong[0] + 1]}: {table.names[input_place]} repeats or turns back. "
            "Keep one sweep, in order."
        )
    lists = {"input_amplitude": inputs, "output_amplitude": outputs, "phase_deg_table": np.degrees(phases)}
    return {name: [float(f"{v:.10g}") for v in values[:: -1 if downwards else 1]] for name, values in lists.items()}


def _quantity(name: str) -> str | None:
    found = set(words(name))
    if role_of(name) == "phase" and not found & {"temp", "temperature"}:
        return "phase"
    if found & {"gain", "g", "gt", "gp"} and not found & {"compression", "comp"}:
        return "gain"
    if found & {"i", "current", "dc", "pae", "efficiency", "loss", "rl", "vswr", "freq", "frequency", "backoff"}:
        return None
    return side_of(name) or ("input" if found & {"drive", "pavs"} else None)


def _place(table: TextTable, quantity: str) -> int | None:
    """The column of a quantity. Of one that is given in two units, that in decibels has the finer digits."""
    places = [place for place, name in enumerate(table.names) if _quantity(name) == quantity]
    places = [place for place in places if in_decibels(table.names[place])] or places
    if len(places) > 1:
        names = " and ".join(table.names[place] for place in places)
        raise InputError(f"{table.where}: {names} could each be the {quantity}. Keep one of them.")
    return places[0] if places else None

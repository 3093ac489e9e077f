"""Paths typed as a table: a row for each, with the units in the header."""

import warnings
from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.measured.path_arrays import PathSets
from ftnwaft.formats.text.column_names import hertz, in_decibels, radians, role_of, seconds, words
from ftnwaft.formats.text.table import TextTable
from ftnwaft.schema.limits import MAX_PATHS, MAX_UNPACKED_BYTES

_EXAMPLE = "Delay (ns),Power (dB),Doppler (Hz),Phase (deg)"
_QUANTITIES = {
    "direction": {"aoa", "aod", "zoa", "zod", "azimuth", "elevation", "zenith", "arrival", "departure", "angle"},
    "other": {"k", "factor", "spread", "xpr", "max", "maximum"},
    "delay": {"delay", "delays", "tau", "toa"},
    "doppler": {"doppler", "dopplers", "fd", "nu", "shift", "frequency"},
    "phase": {"phase", "phases"},
    "loss": {"loss", "pathloss", "attenuation"},
    "power": {"power", "powers"},
    "gain": {"gain", "gains", "amplitude", "magnitude", "level"},
    "set": {"set", "snapshot", "position", "realisation", "realization"},
}


def read_path_table(path: Path) -> PathSets:
    table = TextTable(path, lambda names: "delay" in map(_quantity, names))
    places = _places(table)
    if "delay" not in places or not (places.keys() & {"power", "gain", "loss"} or places.keys() >= {"I", "Q"}):
        raise InputError(f"{table.where}: its header must name each path's delay and power, as {_EXAMPLE}.")

    def named(quantity: str) -> tuple[str, str, Array]:
        if table.is_complex(places[quantity]):
            raise InputError(f"{table.where}: the {quantity} must be real.")
        return table.where, table.names[places[quantity]], table.column(places[quantity])

    if "set" not in places:
        _require_one_set(table, places)
    gains = _gains(table, places)
    delays = seconds(*named("delay"))
    dopplers = hertz(*named("doppler")) if "doppler" in places else 0 * delays
    if "phase" in places and not np.iscomplexobj(gains):
        gains = gains * np.exp(1j * radians(*named("phase")))
    if not np.iscomplexobj(gains):
        warnings.warn(
            f"{path} gives no phases, so all are 0, and its paths do not fade. For Rayleigh taps with these delays and "
            "powers, use channel=eva channel.delays_ns=[…] channel.powers_db=[…].",
            stacklevel=1,
        )
    if unused := [table.names[place] for place in table.numeric if place not in places.values() and table.names[place]]:
        still = "" if "doppler" in places else " With no column for the Doppler, it is 0."
        warnings.warn(f"{path}: these columns are not used: {', '.join(unused)}.{still}", stacklevel=1)
    numbers = named("set")[2] if "set" in places else 0 * delays
    return _in_sets(path, numbers, gains, delays, dopplers)


def _require_one_set(table: TextTable, places: dict[str, int]) -> None:
    """An unknown column that is the same for runs of rows may number sets of paths, or only clusters of one."""
    for place in (place for place in table.numeric if place not in places.values()):
        name = table.names[place]
        if set(words(name)) & (_QUANTITIES["direction"] | _QUANTITIES["other"]) or not table.is_sound(place):
            continue
        values = table.column(place)
        runs = 1 + np.count_nonzero(np.diff(values))
        if 1 < runs == len(np.unique(values)) < len(values):
            raise InputError(
                f"{table.where}: the column {name or place + 1} puts the paths into {runs} groups. If each is a "
                "channel of its own, name that column Set. If all are one channel, remove it."
            )


def _quantity(name: str) -> str | None:
    found = set(words(name))
    if "phase" in found or found >= {"time", "arrival"}:
        return "phase" if "phase" in found else "delay"
    if role_of(name) in ("I", "Q") and not found & _QUANTITIES["delay"]:
        return role_of(name)
    quantity = next((quantity for quantity, known in _QUANTITIES.items() if found & known), None)
    return None if quantity in ("direction", "other") else quantity


def _places(table: TextTable) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, name in enumerate(table.names):
        if (quantity := _quantity(name)) is None:
            continue
        if quantity in places:
            other = table.names[places[quantity]]
            raise InputError(f"{table.where}: {other} and {name} could each be the {quantity}. Keep one of them.")
        places[quantity] = place
    return places


def _gains(table: TextTable, places: dict[str, int]) -> Array:
    if places.keys() >= {"I", "Q"}:
        return table.column(places["I"]) + 1j * table.column(places["Q"])
    quantity = next(one for one in ("gain", "power", "loss") if one in places)
    name = table.names[places[quantity]]
    values = table.column(places[quantity])
    if table.is_complex(places[quantity]):
        return values
    if in_decibels(name):
        return np.asarray(10 ** ((-abs(values) if quantity == "loss" else values).clip(max=600) / 20))
    is_linear = {"linear", "w", "mw", "amplitude", "magnitude"} & set(words(name))
    if quantity == "loss" or not is_linear or (values < 0).any():
        raise InputError(f"{table.where}: {name!r} needs its unit. Name it '{name} (dB)', or 'Amplitude (linear)'.")
    return np.sqrt(values) if quantity == "power" else values


def _in_sets(path: Path, numbers: Array, gains: Array, delays: Array, dopplers: Array) -> PathSets:
    """Rows with the same number make a set. Shorter sets are padded with paths of no gain."""
    _, row_set, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    if counts.max() > MAX_PATHS or 32 * len(counts) * counts.max() > MAX_UNPACKED_BYTES:
        raise InputError(f"{path} has {counts.max():,} paths in a set; the limit is {MAX_PATHS}. Add a column 'Set'.")
    filled = np.arange(counts.max()) < counts[:, None]
    order = np.argsort(row_set, kind="stable")

    def padded(values: Array, kind: type) -> Array:
        result: Array = np.zeros(filled.shape, kind)
        result[filled] = values[order]
        return result

    return PathSets(padded(gains, complex)[:, None], padded(delays, float), padded(dopplers, float))

"""I/Q samples in .npy, .npz and .mat files."""

from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array, array_names, read_arrays
from ftnwaft.formats.files import ANY_SIZE, require_file
from ftnwaft.formats.iq.columns import chosen_places, find_pair, joined
from ftnwaft.formats.iq.file import IqFile, NoSuchColumns
from ftnwaft.formats.text.column_names import stated_rate

_MOST_COLUMNS = 64


def open_arrays(path: Path, name: str | None, columns: str | None) -> IqFile:
    """``name`` picks arrays or a struct. ``columns`` does too, or else picks the columns of a matrix."""
    if path.suffix.lower() == ".npy":
        return _of_array(path, _map_npy(require_file(path, ANY_SIZE)), name or columns, [])
    stored = array_names(path)
    top = name and name.partition(".")[0]
    rate_names = [one for one in stored if stated_rate(one, 1e6) or stated_rate(one, 1e-6)]
    arrays = read_arrays(path, [top, *rate_names] if top in stored else None)
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind in "iufc"}
    if name and (fields := {key: array for key, array in numeric.items() if key.startswith(f"{name}.")}):
        numeric = fields | {key: numeric[key] for key in rate_names if key in numeric}
        name = None
    scalars = {key: float(array.real.item()) for key, array in numeric.items() if array.size == 1}
    rates = [stated_rate(key.rpartition(".")[2], value) for key, value in scalars.items()]
    signals = {key: array.squeeze() for key, array in numeric.items() if array.size > 2}
    if not signals:
        raise InputError(f"{path} holds no numeric array{f' named {name}' if name else ' of samples'}.")
    if not name and (len(signals) > 1 or columns in signals):
        name = columns
        columns = None
    names = list(signals)
    # Samples outside any struct come first, since a struct beside them holds settings such as filter taps.
    outside = {key: array for key, array in signals.items() if "." not in key}
    chosen = (
        [names[k] for k in chosen_places(path, names, name)]
        if name
        else _samples_among(outside) or _samples_among(signals)
    )
    if len(names) == 1:
        chosen = names
    if not chosen:
        raise InputError(f"{path} holds the arrays {', '.join(names)}. Name one, as {path}:{names[0]}")
    samples = joined(path, chosen, [signals[key] for key in chosen]) if len(chosen) == 2 else signals[chosen[0]]
    return _of_array(path, samples, columns, rates)


def _map_npy(path: Path) -> Array:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a readable .npy file of numbers ({error}).") from None


def _samples_among(signals: dict[str, Array]) -> list[str]:
    """The only I and Q, or the only complex vector or [N, 2] beside real vectors such as a time axis."""
    whole = [name for name, array in signals.items() if array.dtype.kind == "c" or array.ndim > 1]
    vectors = [name for name in signals if name not in whole]
    if pair := find_pair([name.rpartition(".")[2] for name in vectors], range(len(vectors))):
        return [] if whole else [vectors[place] for place in pair]
    return whole if len(whole) == 1 and (signals[whole[0]].dtype.kind == "c" or 2 in signals[whole[0]].shape) else []


def _of_array(path: Path, array: Array, columns: str | None, rates: list[float | None]) -> IqFile:
    samples = array.squeeze() if array.size > 1 else array.reshape(-1)
    if samples.ndim == 2 and samples.dtype.kind in "ifc" and min(samples.shape) <= _MOST_COLUMNS:
        matrix = samples if samples.shape[0] >= samples.shape[1] else samples.T
        pairs = matrix.dtype.kind != "c" and samples.shape.count(2) == 1
        places = chosen_places(path, [""] * matrix.shape[1], columns) if columns else [0, 1] if pairs else []
        if len(places) == (1 if matrix.dtype.kind == "c" else 2):
            weights = np.array([1, 1j])[: len(places)]
            return IqFile.of_samples(path, matrix, rates, lambda rows: rows[:, places] @ weights)
    elif samples.dtype.kind == "c" and samples.ndim == 1 and samples.size:
        if columns not in (None, "1"):
            raise NoSuchColumns(f"{path} holds a single complex vector, so {columns!r} picks nothing in it.")
        return IqFile.of_samples(path, samples, rates)
    raise InputError(
        f"{path} holds {array.dtype} of shape {list(array.shape)}: use a complex vector or signed real [N, 2], "
        "or choose with --columns."
    )

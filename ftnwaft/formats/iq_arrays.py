"""I/Q samples in .npy, .npz and .mat files."""

from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array, read_arrays, require_finite_numbers
from ftnwaft.formats.files import ANY_SIZE, require_file
from ftnwaft.formats.iq_file import IqFile
from ftnwaft.formats.iq_text import axis_of


def open_arrays(path: Path, variable: str | None) -> IqFile:
    if path.suffix.lower() == ".npy":
        return of_array(path, _map_npy(require_file(path, ANY_SIZE)))
    return of_array(path, _choose(path, read_arrays(path, [variable] if variable else None), variable))


def _map_npy(path: Path) -> Array:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a readable .npy file of numbers ({error}).") from None


def _choose(path: Path, arrays: dict[str, Array], variable: str | None) -> Array:
    signals = {name: array for name, array in arrays.items() if array.size > 2 and array.dtype.kind in "iufc"}
    if len(signals) == 1:
        return next(iter(signals.values()))
    parts = {axis_of(name): array for name, array in signals.items() if array.dtype.kind != "c"}
    if len(signals) == 2 and set(parts) == {0, 1}:
        if parts[0].size != parts[1].size:
            raise InputError(f"{path}: I has {parts[0].size} samples and Q has {parts[1].size}.")
        return np.stack([require_finite_numbers(str(path), parts[axis].squeeze()) for axis in (0, 1)], -1)
    if not signals:
        raise InputError(f"{path} holds no numeric array{f' named {variable}' if variable else ' of samples'}.")
    raise InputError(f"{path} holds the arrays {', '.join(signals)}. Name one, as {path}:{next(iter(signals))}")


def of_array(path: Path, array: Array) -> IqFile:
    samples = array.squeeze() if array.size > 1 else array.reshape(-1)
    if samples.dtype.kind == "c" and samples.ndim == 1 and samples.size:
        return IqFile(path, len(samples), lambda start, count: samples[start : start + count])
    if samples.dtype.kind in "if" and samples.ndim == 2 and samples.shape.count(2) == 1:
        pairs = samples if samples.shape[1] == 2 else samples.T
        return IqFile(path, len(pairs), lambda start, count: pairs[start : start + count] @ np.array([1, 1j]))
    raise InputError(
        f"{path} holds {array.dtype} of shape {list(array.shape)}: use a complex vector, or signed real [N, 2]."
    )

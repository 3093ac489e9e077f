"""Sets of paths in an .npz or .mat file. Their axes are told from their sizes, and checked against their content."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array, read_arrays, require_finite_numbers

_NAMES = ("gains", "delays", "dopplers")
_LONGEST_PROFILE = 24  # paths; TDL-C has as many


class PathSets(NamedTuple):
    gains: Array  # [sets, antennas, paths]
    delays: Array  # [sets, paths], in seconds
    dopplers: Array  # [sets, paths], in Hz


def read_path_arrays(path: Path) -> PathSets:
    gains, delays, dopplers = _named_arrays(path)
    sets, paths = _sets_and_paths(path, gains, delays)
    gains = _by_antenna(path, gains, sets, paths)
    delays = _by_path(path, "delays", delays, sets, paths)
    dopplers = _by_path(path, "dopplers", dopplers, sets, paths)
    found = _without_padding(path, PathSets(gains, delays, dopplers))
    if not found.gains.imag.any() and found.gains.real.max() <= 0 and found.gains.any():
        raise InputError(
            f"{path}: 'gains' are real and none is above 0, so they look like decibels. "
            "Store complex amplitudes: 10^(dB/20)·exp(j·phase)."
        )
    if _axes_look_exchanged(np.where(found.gains.any(1), found.delays, np.nan)):
        warnings.warn(
            f"{path} is read as {sets:,} sets of {paths:,} paths, but by its delays the axes look exchanged. "
            "If they are, transpose the arrays to [sets, paths].",
            stacklevel=1,
        )
    return found


def _named_arrays(path: Path) -> list[Array]:
    """At the top of the file, or as the fields of one struct."""
    arrays = read_arrays(path, _NAMES) or read_arrays(path)
    found = []
    for name in _NAMES:
        matches = [key for key in arrays if key.rpartition(".")[2].lower() in (name, name[:-1])]
        if not matches:
            raise InputError(
                f"{path} has no array '{name}'. It needs gains, delays (s) and dopplers (Hz), which may be a single 0."
            )
        if len(matches) > 1:
            raise InputError(f"{path} has {matches[0]} and {matches[1]}. Keep one array '{name}', with all the sets.")
        array = arrays[matches[0]]
        if array.dtype.kind not in "iufc" or not array.size:
            raise InputError(f"{path}: '{name}' holds no numbers. Save it as a plain array, not as cells or text.")
        found.append(np.atleast_2d(array))
    return found


def _long_axes(*shape: int) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


def _sets_and_paths(path: Path, gains: Array, delays: Array) -> tuple[int, int]:
    axes = _long_axes(*delays.shape)
    if len(axes) > 2:
        raise InputError(f"{path}: 'delays' has shape {list(delays.shape)}; use [sets, paths], alike at all antennas.")
    if len(axes) == 2:
        return axes[0], axes[1]
    count = delays.size
    if count == 1:
        return len(gains), 1
    if len(delays) == len(gains) == count and gains.shape[-1] == 1:  # a column: paths, or sets of one path
        if gains.ndim > 2 or len(np.unique(delays)) == 1:
            return count, 1
        if count > _LONGEST_PROFILE:
            warnings.warn(
                f"{path} is read as one set of {count:,} paths. If these are sets of one path, make all delays 0.",
                stacklevel=1,
            )
    if gains.ndim == 2 and gains.shape[1] != count:
        return gains.shape[1], count
    return len(gains), count


def _by_antenna(path: Path, gains: Array, sets: int, paths: int) -> Array:
    antennas = gains.size // (sets * paths)
    for arranged in (gains, gains.T) if gains.ndim == 2 else (gains,):
        if antennas and _long_axes(*arranged.shape) == _long_axes(sets, antennas, paths):
            return arranged.reshape(sets, antennas, paths).astype(complex)
    raise InputError(
        f"{path}: 'gains' has shape {list(gains.shape)}, but 'delays' has {paths:,} paths. "
        "Use [sets, paths] or [sets, antennas, paths], at one instant."
    )


def _by_path(path: Path, name: str, array: Array, sets: int, paths: int) -> Array:
    """One value may stand for all sets, for all paths of a set, or for both."""
    for shape in ((sets, paths), (1, paths), (sets, 1), (1, 1)):
        if _long_axes(*array.shape) == _long_axes(*shape) and not array.imag.any():
            return np.broadcast_to(array.real.reshape(shape), (sets, paths)).astype(float)
    raise InputError(f"{path}: '{name}' has shape {list(array.shape)}; use real numbers {[sets, paths]}.")


def _without_padding(path: Path, found: PathSets) -> PathSets:
    """NaN may pad a set. Anywhere else it is a fault."""
    no_gain = (np.isnan(found.gains) | (found.gains == 0)).all(1)
    at_the_end = np.logical_and.accumulate(no_gain[:, ::-1], 1)[:, ::-1]
    absent = at_the_end | (no_gain & np.isnan(found.delays)) | ~found.gains.any(1)
    masks = absent[:, None], absent, absent
    return PathSets(
        *(
            require_finite_numbers(f"{path}: '{name}'", np.where(mask, 0, array))
            for name, mask, array in zip(_NAMES, masks, found, strict=True)
        )
    )


def _axes_look_exchanged(delays: Array) -> bool:
    """Followed through time, a path keeps nearly its delay. And files list their paths by delay."""
    sets, paths = delays.shape
    across, along = np.diff(delays, axis=0), np.diff(delays, axis=1)
    across, along = across[~np.isnan(across)], along[~np.isnan(along)]
    if not (across.any() and along.size):
        return False
    spread = np.fmax.reduce(delays, 1) - np.fmin.reduce(delays, 1)
    steadiness = np.median(spread[~np.isnan(spread)]) / np.abs(across).mean()
    sorted_across = sets > 2 and (across >= 0).all() and (along < 0).any()
    return bool(steadiness < 0.01 or (paths > sets and (steadiness < 0.1 or sorted_across)))

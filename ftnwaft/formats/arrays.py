"""Named arrays in .npz and MATLAB files. Sizes are checked before data is read, and no pickle is loaded."""

import math
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftnwaft.errors import InputError
from ftnwaft.formats.files import replacing, require_file, require_size
from ftnwaft.formats.matlab_variables import Variable, plain_variables

Array = NDArray[Any]


class _Entry(NamedTuple):
    size: int  # in bytes, once read
    read: Callable[[], Array | dict[str, Any]]  # a struct gives its fields


def read_arrays(path: Path, names: Collection[str] | None = None) -> dict[str, Array]:
    """Those of ``names`` that the file holds, or all of its arrays. A struct's fields are named STRUCT.FIELD."""
    with _entries(path) as entries:
        wanted = {name: entry for name, entry in entries.items() if names is None or name in names}
        require_size(path, sum(entry.size for entry in wanted.values()))
        return _flattened({name: entry.read() for name, entry in wanted.items()})


def array_names(path: Path) -> list[str]:
    with _entries(path) as entries:
        return list(entries)


def _flattened(fields: dict[str, Any], prefix: str = "") -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in fields.items():
        arrays |= _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return arrays


@contextmanager
def _entries(path: Path) -> Iterator[dict[str, _Entry]]:
    require_file(path)
    try:
        with (_matlab_entries if is_matlab(path) else _npz_entries)(path) as entries:
            yield entries
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        TypeError,
        IndexError,
        EOFError,
        OSError,
        RecursionError,
    ) as error:
        kind = ".mat" if is_matlab(path) else ".npz"
        raise InputError(f"{path} is not a readable {kind} file of numbers ({error}).") from None


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """As MATLAB v5 if the name ends in .mat, and as .npz otherwise."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        if is_matlab(path):
            from scipy.io import savemat

            savemat(file, dict(arrays))  # type: ignore[arg-type]  # its stubs omit open files
        else:
            np.savez(file, **arrays)


def is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def require_finite_numbers(where: str, array: Array) -> Array:
    if array.dtype.kind not in "iufc":
        raise InputError(f"{where} holds {array.dtype}, not numbers.")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{where} holds NaN or infinity at {place}; all values must be finite.")
    return array


@contextmanager
def _npz_entries(path: Path) -> Iterator[dict[str, _Entry]]:
    def read(member: str) -> Array:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        yield {member[:-4]: _Entry(_declared_size(archive.open(member)), partial(read, member)) for member in members}


def _declared_size(file: IO[bytes]) -> int:
    """The header, not the data behind it, decides how much memory is taken."""
    npy = np.lib.format
    with file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    return math.prod(shape) * dtype.itemsize


@contextmanager
def _matlab_entries(path: Path) -> Iterator[dict[str, _Entry]]:
    import h5py
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    def read_v5(variable: Variable, name: str) -> Array | dict[str, Any]:
        return _v5_fields(np.asarray(loadmat(variable.alone(), variable_names=[name])[name]))

    def entry(variable: Variable, name: str, shape: tuple[int, ...], kind: str) -> _Entry:
        size = variable.unpacked_size if kind == "struct" else 16 * math.prod(shape)
        return _Entry(size, partial(read_v5, variable, name))

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield _v73_entries(file)
        return
    try:
        yield {
            name: entry(variable, name, shape, kind)
            for variable in plain_variables(path)
            for name, shape, kind in whosmat(variable.alone())
            if kind.startswith(("double", "single", "int", "uint", "struct")) and not name.startswith("__")
        }
    except MatReadError as error:
        raise ValueError(error) from None


def _v5_fields(array: Array) -> Array | dict[str, Any]:
    """The elements of an array of structs are numbered from 1."""
    if not array.dtype.names:
        return array
    if array.dtype.names[:2] == ("s0", "s1"):  # how SciPy shows an object
        return {}
    if array.size != 1:
        return {str(place): _v5_fields(np.asarray(one)) for place, one in enumerate(array.ravel("F"), 1)}
    return {name: _v5_fields(np.asarray(array[name].item())) for name in array.dtype.names}


def _v73_entries(group: Any) -> dict[str, _Entry]:
    import h5py

    def read(dataset: h5py.Dataset) -> Array:
        data = np.asarray(dataset[()]).T  # MATLAB stores columns first
        return data["real"] + 1j * data["imag"] if set(data.dtype.names or ()) == {"real", "imag"} else data

    def read_struct(fields: dict[str, _Entry]) -> dict[str, Any]:
        return {name: field.read() for name, field in fields.items()}

    entries = {}
    for name in group:
        # Links and external storage would read other files. MATLAB keeps the contents of cells under "#refs#".
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or name.startswith("#"):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            fields = _v73_entries(item)
            entries[name] = _Entry(sum(field.size for field in fields.values()), partial(read_struct, fields))
        elif isinstance(item, h5py.Dataset) and not (
            item.external or item.is_virtual or item.attrs.get("MATLAB_class") in (b"char", b"cell")
        ):
            entries[name] = _Entry(item.nbytes, partial(read, item))
    return entries

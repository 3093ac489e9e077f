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

Array = NDArray[Any]


class _Entry(NamedTuple):
    size: int  # in bytes, once read
    read: Callable[[], Array]


def read_arrays(path: Path, names: Collection[str] | None = None) -> dict[str, Array]:
    """Those of ``names`` that the file holds, or all of its arrays."""
    require_file(path)
    try:
        with (_matlab_entries if is_matlab(path) else _npz_entries)(path) as entries:
            wanted = {name: entry for name, entry in entries.items() if names is None or name in names}
            require_size(path, sum(entry.size for entry in wanted.values()))
            return {name: entry.read() for name, entry in wanted.items()}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, IndexError, EOFError, OSError) as error:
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

    def read_v5(name: str) -> Array:
        return np.asarray(loadmat(path, variable_names=[name], appendmat=False)[name])

    def read_v73(dataset: h5py.Dataset) -> Array:
        data = np.asarray(dataset[()]).T  # MATLAB stores columns first
        return data["real"] + 1j * data["imag"] if set(data.dtype.names or ()) == {"real", "imag"} else data

    if not h5py.is_hdf5(path):
        try:
            listed = [
                item
                for item in whosmat(path, appendmat=False)
                if item[2].startswith(("double", "single", "int", "uint"))
            ]
            yield {name: _Entry(16 * math.prod(shape), partial(read_v5, name)) for name, shape, _ in listed}
        except MatReadError as error:
            raise ValueError(error) from None
        return
    with h5py.File(path, "r") as file:
        # Links and external storage would read other files.
        own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        yield {
            name: _Entry(item.nbytes, partial(read_v73, item))
            for name, item in own.items()
            if isinstance(item, h5py.Dataset)
            and not (item.external or item.is_virtual or item.attrs.get("MATLAB_class") in (b"char", b"cell"))
        }

"""A channel that draws from the sets of paths in a file."""

import warnings
import zipfile
from pathlib import Path

import torch

from ftnwaft.errors import InputError
from ftnwaft.formats.files import fingerprint
from ftnwaft.formats.measured.path_arrays import PathSets, read_path_arrays
from ftnwaft.formats.measured.path_table import read_path_table
from ftnwaft.link.channels.sampled import SampledChannel
from ftnwaft.schema.limits import MAX_PATHS, checked


class FileChannel(SampledChannel):
    """Each frame draws one of a file's sets of paths. A set's first arrival is its delay 0.

    Args:
        path: An .npz or .mat file with `gains` `[sets, paths]` or `[sets, antennas, paths]`, and `delays` in
            seconds and `dopplers` in Hz, both `[sets, paths]`. Or a text table with a row for each path.
        symbol_rate_mhz: The Nyquist rate 1/Ts in MHz, above 0. A link sends at this rate over ξ.
        normalise: `mean` scales the file to a mean power of 1, `each` scales every set, and `none` keeps the gains.
        sha256: The file's digest. If given, a file that has changed is refused.
        skip_empty: Whether to leave out the sets that have no path.
    """

    def __init__(
        self,
        path: str | Path,
        symbol_rate_mhz: float = 7.68,
        normalise: str = "mean",
        sha256: str | None = None,
        skip_empty: bool = False,
    ) -> None:
        file = Path(path).expanduser()
        if sha256 not in (None, fingerprint(file)):
            raise InputError(f"{file} has changed since these settings were made. To use it, set channel.sha256=null.")
        is_arrays = file.suffix.lower() in (".npz", ".mat") or zipfile.is_zipfile(file)
        found = read_path_arrays(file) if is_arrays else read_path_table(file)
        if not found.gains.any() or found.gains.shape[-1] > MAX_PATHS:
            raise InputError(
                f"{file}: 'gains' has {found.gains.shape[-1]:,} paths in a set. Use [sets, paths] or "
                f"[sets, antennas, paths], with up to {MAX_PATHS} paths that are not all 0."
            )
        reached = found.gains.any((1, 2))
        if checked("channel.skip_empty", skip_empty):
            found = PathSets(*(array[reached] for array in found))
        elif not reached.all():
            warnings.warn(
                f"{(~reached).sum():,} of the {len(found.gains):,} sets in {file} have no path. Their frames count, "
                "with a BER of 0.5. channel.skip_empty=true leaves them out.",
                stacklevel=1,
            )
        gains, delays, dopplers = map(torch.tensor, found)
        super().__init__(gains, delays, dopplers, symbol_rate_mhz, normalise)

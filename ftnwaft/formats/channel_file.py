"""Sets of paths in an .npz or .mat file."""

from pathlib import Path

import numpy as np
import torch

from ftnwaft.channels.sampled import SampledChannel
from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import read_arrays, require_finite_numbers
from ftnwaft.formats.files import fingerprint
from ftnwaft.limits import MAX_PATHS

_NAMES = ("gains", "delays", "dopplers")


class FileChannel(SampledChannel):
    """Each frame draws one of a file's sets of paths. A set's first arrival is its delay 0.

    Args:
        path: An .npz or .mat file with `gains` `[sets, paths]` or `[sets, antennas, paths]`, and `delays` in
            seconds and `dopplers` in Hz, both `[sets, paths]`.
        symbol_rate_mhz: The Nyquist rate 1/Ts in MHz, above 0. A link sends at this rate over ξ.
        normalise: `mean` scales the file to a mean power of 1, `each` scales every set, and `none` keeps the gains.
        sha256: The file's digest. If given, a file that has changed is refused.
    """

    def __init__(
        self, path: str | Path, symbol_rate_mhz: float = 7.68, normalise: str = "mean", sha256: str | None = None
    ) -> None:
        file = Path(path).expanduser()
        if sha256 not in (None, fingerprint(file)):
            raise InputError(f"{file} has changed since these settings were made. To use it, set channel.sha256=null.")
        arrays = read_arrays(file, _NAMES)
        if missing := [name for name in _NAMES if name not in arrays]:
            raise InputError(f"{file} has no array '{missing[0]}'. It needs gains, delays (s) and dopplers (Hz).")
        gains, delays, dopplers = (np.atleast_2d(require_finite_numbers(f"{file}: '{n}'", arrays[n])) for n in _NAMES)
        shape = (len(gains), gains.shape[-1])
        if gains.ndim > 3 or not gains.any() or shape[1] > MAX_PATHS:
            raise InputError(
                f"{file}: 'gains' has shape {list(gains.shape)}. Use [sets, paths] or [sets, antennas, paths], with "
                f"up to {MAX_PATHS} paths that are not all 0."
            )
        for name, array in (("delays", delays), ("dopplers", dopplers)):
            if array.shape not in (shape, (1, shape[1])) or array.imag.any():
                raise InputError(f"{file}: '{name}' has shape {list(array.shape)}; use real numbers {list(shape)}.")
        real = (torch.tensor(array.real.astype(float)).expand(shape) for array in (delays, dopplers))
        by_antenna = torch.tensor(gains.astype(complex)).reshape(shape[0], -1, shape[1])
        super().__init__(by_antenna, next(real), next(real), symbol_rate_mhz, normalise)

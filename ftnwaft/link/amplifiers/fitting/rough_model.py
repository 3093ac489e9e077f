"""A small amplifier model that is quick to fit. What it leaves unexplained shows the faults of a capture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex128]
Places = NDArray[np.int64]

_LAGS = range(-4, 9)
_CUBIC_LAGS = (-1, 1, 2)
_POWERS = range(1, 5)
_RIDGE = 1e-10


def rough_terms(x: Samples, places: Places, more: Sequence[Samples] = ()) -> Samples:
    """``[..., terms]`` at the ``places`` of ``x``, which peaks near 1, and then the ``more`` signals."""
    delayed = {lag: x.take(places - lag, mode="wrap") for lag in _LAGS}
    static = [delayed[0] * np.abs(delayed[0]) ** power for power in _POWERS]
    cubic = [delayed[lag] * np.abs(delayed[lag]) ** 2 for lag in _CUBIC_LAGS]
    return np.moveaxis(np.stack([*delayed.values(), *static, *cubic, *more]), 0, -1)


def least_squares(terms: Samples, target: Samples) -> Samples:
    columns = terms.reshape(-1, terms.shape[-1])
    adjoint = columns.conj().T
    gram = adjoint @ columns
    ridge = _RIDGE * np.diag(gram.diagonal() + gram.diagonal().mean())
    return np.asarray(np.linalg.solve(gram + ridge, adjoint @ target.ravel()))


def mean_power(signal: Samples) -> float:
    return float(np.mean(np.abs(signal) ** 2))

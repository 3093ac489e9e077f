"""How the CPU kernels are compiled. Only they import this, since Numba takes a second to load."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from ftnwaft.numerics.kernel_cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "ninf"},
    "no_cfunc_wrapper": True,
}


def compiled(function: F) -> F:
    """A step that only other compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """A large step with one caller in each kernel. On its own it would be optimised twice, which takes seconds."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def kernel(function: F) -> F:
    """An entry point, cached on disk."""
    config: Any = numba.config
    earlier = config.CACHE_DIR
    config.CACHE_DIR = str(cache_folder())
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = earlier

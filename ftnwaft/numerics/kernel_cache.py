"""Where compiled kernels are kept. Nothing here imports Numba."""

import hashlib
import os
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path


@cache
def cache_folder() -> Path:
    """One folder for each state of the kernels: Numba itself misses a change in a file that one calls into."""
    here = Path(__file__).resolve().parents[1]
    digest = hashlib.sha256(f"{here} {platform.python_version()}".encode())
    receivers = sorted((here / "receivers").rglob("*.py"))  # all, since the kernels take constants from the torch ones
    for file in (here / "numerics" / "jit.py", *receivers):
        digest.update(file.read_bytes())
    with suppress(PackageNotFoundError):  # loading the kernels reports it
        digest.update(f"{version('numba')} {version('rocket-fft')}".encode())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(root) / "ftnwaft" / digest.hexdigest()[:16]


def is_compiled(kernel_module: str) -> bool:
    return any(cache_folder().rglob(f"{kernel_module}.run_frames-*.nbc"))

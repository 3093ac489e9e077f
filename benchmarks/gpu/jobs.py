"""What the parts share."""

import os
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import ftnwaft as fw
from benchmarks.common import TINY
from ftnwaft.gpu import fast_paths

Row = dict[str, Any]
Jobs = Iterator[tuple[str, Callable[[], Row]]]

SMALL = ["link.n=32", "receiver.layers=2"] * TINY
_UNTRAINED: dict[str, Callable[[fw.Link], fw.Receiver]] = {
    "mmse": fw.Mmse,
    "mp": fw.Mp,
    "pa_ic_mlmp": fw.PaIcMlmp,
    "ep": fw.Ep,
}


def receiver_on(name: str, link: fw.Link) -> fw.Receiver:
    """By its name on the command line, or that of a shipped model."""
    receiver = _UNTRAINED[name](link) if name in _UNTRAINED else fw.load_receiver(name, link)
    return receiver.to(link.device).eval()


def taking(*paths: fast_paths.FastPath) -> AbstractContextManager[Any]:
    """These fast paths alone, in the processes that it starts too."""
    return patch.dict(os.environ, {fast_paths.VARIABLE: ",".join(paths)})


def each_way(device: str, check: Callable[[], Row]) -> Row:
    """A check in plain torch and with all fast paths. A fault of one way does not hide the other's result."""
    ways = {"plain": (), "fast": fast_paths.ALL} if device == "cuda" else {"plain": ()}
    rows = {name: tried(check, *paths) for name, paths in ways.items()}
    return rows | {"passed": all(row["passed"] for row in rows.values())}


def tried(job: Callable[[], Row], *paths: fast_paths.FastPath) -> Row:
    try:
        with taking(*paths):
            return job()
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        return {"passed": False, "error": f"{type(error).__name__}: {error}"}


def new_folder() -> str:
    return tempfile.mkdtemp(dir=".")


def rounded(value: float) -> float:
    return float(f"{value:.3g}")

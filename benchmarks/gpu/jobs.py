"""What the parts share."""

import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import ftnwaft as fw
from benchmarks.common import TINY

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


def new_folder() -> str:
    return tempfile.mkdtemp(dir=".")


def rounded(value: float) -> float:
    return float(f"{value:.3g}")

"""Whether a run uses the compiled CPU path."""

from collections.abc import Iterable

from ftnwaft.numerics.kernel_cache import is_compiled
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.fused.host.receiver import kernel_module

# Rough costs on two cores. Only their ratios matter, and those carry over to other machines.
_SECONDS_TO_LOAD = 1.0
_SECONDS_TO_COMPILE = 14.0  # the joint kernel takes three times as long
_SECONDS_SAVED_A_SYMBOL = {"mmse": 1.5e-6, "mlmp": 4e-6, "ep": 15e-6, "joint": 40e-6}


def fusing_pays(work: Iterable[tuple[Receiver, int]]) -> bool:
    """Whether detecting so many frames with each receiver saves more time than the kernels take to get ready."""
    saved = 0.0
    modules = set()
    for receiver, frames in work:
        link = receiver.link
        module = kernel_module(receiver)
        if module:
            saved += (
                frames
                * (link.csi.rounds if link.csi and module != "joint" else 1)
                * link.n
                * _SECONDS_SAVED_A_SYMBOL[module]
            )
            modules.add(module)
    return saved > _SECONDS_TO_LOAD + _SECONDS_TO_COMPILE * sum(
        3 if one == "joint" else 1 for one in modules if not is_compiled(one)
    )

"""Where the host waits for a GPU: on purpose, to learn which frames are done, or because an operation makes it."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ftnwaft.gpu.fast_paths import is_on

_READS = ("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2", "_linalg_check_errors")
_COPIES = ("_to_copy", "copy_")
_AHEAD_OF_A_COPY = ("is_pinned", "_pin_memory")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


def may_ask(like: Tensor) -> bool:
    """Whether values can be read. A recorded or traced call must suit any values, and so does all its work."""
    if like.is_meta or torch.compiler.is_compiling():
        return False
    return not (like.is_cuda and torch.cuda.is_current_stream_capturing())


def stops_early(like: Tensor) -> bool:
    """Whether to ask often which frames are done, and to leave those out from then on."""
    return may_ask(like) and (like.is_cpu or is_on("early_stops"))


def frames_to_work_on(wanted: Tensor) -> Tensor:
    """The indices of the ``wanted`` frames ``[B]``, and off the CPU maybe of others, whose results must be ignored.

    A GPU plans its FFTs anew for each size of batch, so there the number is rounded up to a power of two.
    """
    if not may_ask(wanted):
        return torch.arange(len(wanted), device=wanted.device)
    if wanted.is_cpu:
        return wanted.nonzero()[:, 0]
    count = int(wanted.count_nonzero())
    return (~wanted).argsort(stable=True)[: 1 << (count - 1).bit_length() if count else 0]


def tensors_in(arguments: Any) -> list[Tensor]:
    return [one for one in tree_leaves(arguments) if isinstance(one, Tensor)]


def needs_the_host(name: str, tensors: list[Tensor], named: dict[str, Any]) -> bool:
    """Whether an ATen operation on these ``tensors`` reads from a device, or copies between it and the host."""
    devices = {one.device.type for one in tensors if one.ndim or name in _COPIES or not one.is_cpu}
    if name == "_to_copy" and named.get("device"):
        devices.add(torch.device(named["device"]).type)
    if devices <= {"cpu"}:
        return name in _AHEAD_OF_A_COPY
    by_mask = name in _INDEXING and any(one.dtype == torch.bool for one in tensors[1:])
    return name in _READS or name == "lift_fresh" or by_mask or len(devices) > 1

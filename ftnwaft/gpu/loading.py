"""Whether the Triton kernels can serve a call. Nothing here imports Triton until a GPU needs it."""

import warnings
from functools import cache

import torch
from torch import Tensor

from ftnwaft.gpu.fast_paths import is_on


def has_kernels(like: Tensor) -> bool:
    """Tracers and ``torch.func`` hand over tensors that have no memory, so they get plain torch."""
    if not (like.is_cuda and is_on("kernels")):
        return False
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    return not is_traced and _kernels_run(like.device)


@cache
def _kernels_run(device: torch.device) -> bool:
    try:
        from ftnwaft.gpu.banded import banded_product

        banded_product(torch.ones(1, 4, device=device), torch.ones(4, device=device), 0)
    except Exception as error:  # Triton has no common class for a missing compiler, header or driver
        warnings.warn(f"The GPU kernels cannot load ({error}); going on with plain torch.", stacklevel=2)
        return False
    return True

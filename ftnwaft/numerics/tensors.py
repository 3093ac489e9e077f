"""Small tensor helpers that every layer shares."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ftnwaft.errors import InputError

T = TypeVar("T")
_TABLES_KEPT = 32
_REVERSALS: dict[Any, Tensor] = {}
_CONSTANTS: dict[Any, Tensor] = {}
_COPIES = WeakIdKeyDictionary()

Scalar = float | Tensor
"""A setting: a plain number, or a 0-d tensor or ``nn.Parameter`` that gradients should reach."""


def as_double(value: Scalar, device: torch.device) -> Tensor:
    if isinstance(value, int | float):  # a copy from the host would stall a GPU
        return torch.full((), value, dtype=torch.float64, device=device)
    return moved(torch.as_tensor(value, dtype=torch.float64), device)


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Without waiting for the device, unless the copy goes to the host."""
    if device.type == "cuda" and tensor.is_cpu and not tensor.requires_grad:
        tensor = tensor.contiguous().pin_memory()  # a copy from other memory waits for the work ahead of it
    return tensor.to(device, dtype, non_blocking=device.type != "cpu")


def resident(table: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A ``table`` that never changes, copied to the device only once. The copy must not be changed either."""
    if table.device == device:
        return table.to(device, dtype)
    copies = _COPIES.setdefault(table, {})
    return remembered(copies, (device, dtype), lambda: moved(table, device, dtype))


def constant(values: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    """The same for numbers, or tuples of them."""
    return remembered(
        _CONSTANTS, (values, device, dtype), lambda: moved(torch.tensor(values, dtype=dtype, device="cpu"), device)
    )


def as_number(value: Scalar) -> float:
    return float(value.detach() if isinstance(value, Tensor) else value)


def needs_gradient(x: Tensor) -> bool:
    return x.requires_grad and torch.is_grad_enabled()


def remembered(tables: dict[Any, Any], key: tuple[object, ...], make: Callable[[], T]) -> T:
    """A table that follows from ``key`` alone. One that a tensor goes into is made anew, for its gradient."""
    if torch.compiler.is_compiling() or any(isinstance(part, Tensor) for part in key):
        return make()
    if key not in tables:
        if len(tables) >= _TABLES_KEPT:
            tables.clear()
        with torch.inference_mode(False):
            tables[key] = make()
    found: T = tables[key]
    return found


def whole_numbers(values: Sequence[int], device: torch.device) -> Tensor:
    """Made on the device, since a copy from the host would stall a GPU."""
    for step in (1, -1):
        if list(values) == list(range(values[0], values[0] + step * len(values), step)):
            return torch.arange(values[0], values[0] + step * len(values), step, device=device)
    return torch.stack([torch.full((), value, device=device) for value in values])


def positive_inverse(matrices: Tensor) -> Tensor:
    """Of positive definite ones. Once torch's threads are set, MKL's LU fails on a batch of about 150 rows or more."""
    factor = torch.linalg.cholesky_ex(matrices.to(torch.complex128)).L
    return torch.cholesky_inverse(factor).to(matrices.dtype)


def power(x: Tensor) -> Tensor:
    """|x|², with a gradient that is finite at 0."""
    if not x.is_complex():
        return x.square()
    if needs_gradient(x):
        squared: Tensor = _Power.apply(x)  # type: ignore[no-untyped-call]
        return squared
    return torch.add(*pairs(x).square().unbind(-1))


class _Power(torch.autograd.Function):
    """Autograd's own way back through .real and .imag fills two arrays with zeros."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return power(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        slope: Tensor = (gradient + gradient) * ctx.saved_tensors[0]
        return slope


def pairs(x: Tensor) -> Tensor:
    """A view with the real and the imaginary part on a new last axis."""
    return torch.view_as_real(x.resolve_conj())


def planar(x: Tensor) -> Tensor:
    """The real and the imaginary part, on a new first axis."""
    return torch.stack(pairs(x).unbind(-1))


def mean_power(x: Tensor) -> Tensor:
    """Mean of |x|² over the last axis, which is kept."""
    if not x.is_complex():
        return x.square().mean(-1, keepdim=True)
    return pairs(x).flatten(-2).square().sum(-1, keepdim=True) / x.shape[-1]


def phasor(cycles: Tensor) -> Tensor:
    """exp(j2π·cycles). Whole turns are dropped first, so long chirps keep their precision."""
    angle = 2 * math.pi * (cycles - cycles.detach().round())
    return torch.complex(angle.cos(), angle.sin())


def reverse(x: Tensor) -> Tensor:
    """x[−n mod N] along the last axis, which is F²x."""
    n = x.shape[-1]
    if x.is_cpu:
        return x.flip(-1).roll(1, -1)
    return x.index_select(-1, remembered(_REVERSALS, (n, x.device), lambda: -torch.arange(n, device=x.device) % n))


def wrap_around(x: Tensor, before: int, after: int) -> Tensor:
    """Extend the last axis periodically. A negative count cuts it instead."""
    n = x.shape[-1]
    if max(abs(before), abs(after)) > n:
        return x[..., torch.arange(-before, n + after, device=x.device) % n]
    middle = x if min(before, after) >= 0 else x[..., max(0, -before) : n + min(0, after)]
    ahead = [x.narrow(-1, n - before, before)] if before > 0 else []
    return torch.cat([*ahead, middle, *([x.narrow(-1, 0, after)] if after > 0 else [])], -1)


def smoothed(values: Tensor, window: tuple[float, ...]) -> Tensor:
    """Sums over a centred ``window`` on the last axis. A GPU's convolution would round to 10 bits by default."""
    reach = len(window) // 2
    windows = torch.nn.functional.pad(values, (reach, reach)).unfold(-1, len(window), 1)
    return (windows * constant(window, values.device, values.dtype)).sum(-1)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype in (torch.float32, torch.complex64):
        return torch.complex64
    if dtype in (torch.float64, torch.complex128):
        return torch.complex128
    raise InputError(f"{dtype} is not supported: use float32 or float64 (complex64 or complex128).")

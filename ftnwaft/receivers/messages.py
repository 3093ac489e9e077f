"""What passes between the steps of an iterative receiver."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ftnwaft.tensors import power

MIN_VARIANCE = 1e-9


class Gaussian(NamedTuple):
    """A message CN(mean, variance) about the symbols ``[B, N]``. The variance may be one a frame, ``[B, 1]``."""

    mean: Tensor
    variance: Tensor


class LayerOutput(NamedTuple):
    """What one layer has found."""

    symbols: Tensor  # [B, N], the soft means that decisions are taken from
    message: Gaussian  # the denoiser's input, which LLRs are taken from
    log_prior: Tensor | None = None  # what else the denoiser knew
    values: Mapping[str, Tensor] | None = None  # the damping and so on that it ran with, for TensorBoard


def damp(new: Gaussian, old: Gaussian, damping: Tensor) -> Gaussian:
    """λ·new + (1 − λ)·old."""
    return Gaussian(*(damping * fresh + (1 - damping) * earlier for fresh, earlier in zip(new, old, strict=True)))


def misfit(message: Gaussian, posterior: Gaussian) -> Tensor:
    """How far the message lies from the constellation, over its variance ``[B, 1]``: 1 if that variance is true."""
    return ((power(message.mean - posterior.mean) + posterior.variance) / message.variance).mean(-1, keepdim=True)

"""Choices that every simulating command makes the same way."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from ftnwaft.errors import InputError
from ftnwaft.evaluation.emissions import Emissions, short_of_saturation
from ftnwaft.experiments.runs.shared_cores import share_cores
from ftnwaft.factory import build_link, build_receiver
from ftnwaft.formats.stored.checkpoints import Checkpoint
from ftnwaft.link.channels.importance import PLAIN
from ftnwaft.link.link import Link
from ftnwaft.numerics.tensors import as_number
from ftnwaft.receivers.base import Receiver

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def prepare_torch() -> None:
    torch.set_flush_denormal(True)  # converged variances underflow, and denormals are slow on a CPU
    share_cores()
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False  # for users' convolutions
    if platform.libc_ver()[0] == "glibc":  # it would hand each freed tensor back, and fault the next one in anew
        for option, size in ((_M_TRIM_THRESHOLD, 2**29), (_M_MMAP_THRESHOLD, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def torch_restored() -> Iterator[None]:
    """Undoes what :func:`prepare_torch` changes of the arithmetic."""
    flushed = float(torch.tensor(1e-30, dtype=torch.float32, device="cpu") * 1e-10) == 0  # torch has no way to ask
    precision = torch.get_float32_matmul_precision()
    convolves_in_tf32 = torch.backends.cudnn.allow_tf32
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_float32_matmul_precision(precision)
        torch.backends.cudnn.allow_tf32 = convolves_in_tf32


@contextmanager
def determinism_restored() -> Iterator[None]:
    """Lightning sets ``trainer.deterministic`` and ``trainer.benchmark`` for the whole process."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(deterministic, warn_only=only_warns)
        torch.backends.cudnn.benchmark = benchmark


def choose_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but torch finds no GPU: use device=cpu.")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())


def chosen_receiver(settings: Mapping[str, Any], checkpoint: Checkpoint | None) -> Receiver:
    """The one receiver of ``detect`` or ``receive``, on its link and device."""
    link = build_link(settings).to(choose_device(settings["device"]))
    node = settings["receiver"]
    if checkpoint is None:
        return build_receiver(node, link).eval()
    checkpoint.warn_outside_training(link, with_channel="channel" in settings)  # a file's own paths have no model
    return checkpoint.receiver(link, **node)


def fade_powers(settings: Mapping[str, Any]) -> Sequence[float]:
    return tuple(settings["fade_powers"]) if settings["sampling"] == "importance" else PLAIN


def describe(link: Link, emissions: Emissions) -> str:
    beyond = emissions.beyond_range_percent
    clipped = "" if math.isnan(beyond) else f"; {beyond:.3g}% of samples pass the amplifier's measured range"
    adjacent = "" if math.isnan(emissions.adjacent_aclr_db) else f" ({emissions.adjacent_aclr_db:.1f} dB adjacent)"
    lines = [f"IBO {as_number(link.ibo_db):.3g} dB, ACLR {emissions.aclr_db:.1f} dB{adjacent}{clipped}"]
    if short := short_of_saturation(link.amplifier):
        lines.append(short)
    if channel := link.channel.describe():
        lines.append(f"Channel: {channel}; guard of {link.guard.prefix} + {link.guard.suffix} symbols")
    return "\n".join(lines)

"""Known sequences. They come from a hash, so that no library's generator can change them."""

import hashlib

import torch
from torch import Tensor

from ftnwaft.tensors import moved


def known_bytes(name: str, count: int) -> bytes:
    return hashlib.shake_128(f"ftnwaft {name}".encode()).digest(count)


def known_sequence(name: str, length: int, like: Tensor) -> Tensor:
    """``length`` samples ±1 or ±j, with the type and device of the complex ``like``."""
    quarter = torch.frombuffer(bytearray(known_bytes(name, length)), dtype=torch.uint8).long() % 4
    return moved(torch.tensor([1, 1j, -1, -1j], device="cpu")[quarter], like.device, like.dtype)

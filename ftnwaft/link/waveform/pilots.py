"""Known sequences. They come from a hash, so that no library's generator can change them."""

import hashlib
from functools import lru_cache

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import resident


def known_bytes(name: str, count: int) -> bytes:
    return hashlib.shake_128(f"ftnwaft {name}".encode()).digest(count)


def known_sequence(name: str, length: int, like: Tensor) -> Tensor:
    """``length`` samples ±1 or ±j, with the type and device of the complex ``like``. Do not change them."""
    return resident(_sequence(name, length), like.device, like.dtype)


@lru_cache(maxsize=32)
def _sequence(name: str, length: int) -> Tensor:
    with torch.inference_mode(False):
        quarter = torch.frombuffer(bytearray(known_bytes(name, length)), dtype=torch.uint8).long() % 4
        return torch.tensor([1, 1j, -1, -1j], dtype=torch.complex64, device="cpu")[quarter]

"""Seed streams and random draws. Nothing here touches torch's global generator."""

import hashlib
from enum import IntEnum

import torch
from torch import Tensor


class Stream(IntEnum):
    TRAINING = 0
    VALIDATION = 1
    EVALUATION = 2
    AUXILIARY = 3


def stream_generator(seed: int, stream: Stream, *position: int) -> torch.Generator:
    """The generator for one position (a step, a rank, a block of frames) of a seed's stream."""
    digest = hashlib.blake2b(repr((int(seed), *position)).encode(), digest_size=4).digest()
    # torch keeps 32 bits of a CPU seed. Two of them name the stream, so streams never share a seed.
    return torch.Generator().manual_seed(int.from_bytes(digest, "little") & ~3 | stream)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def complex_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """CN(0, 1) in double precision: single-precision draws have no tail beyond 6 sigma."""
    return torch.randn(shape, generator=generator, dtype=torch.complex128, device=generator.device)


def random_bits(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randint(2, shape, generator=generator, dtype=torch.uint8, device=generator.device)

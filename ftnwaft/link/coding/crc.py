"""The cyclic redundancy checks of section 5.1 of [TS38.212]."""

from functools import lru_cache

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import resident

CRC16, CRC24A, CRC24B = 0x11021, 0x1864CFB, 0x1800063


def with_crc(bits: Tensor, polynomial: int) -> Tensor:
    """``[..., k]`` with the check bits after them."""
    sums = bits.float() @ resident(_remainders(bits.shape[-1], polynomial), bits.device)
    return torch.cat([bits, (sums % 2).to(bits.dtype)], -1)


@lru_cache(maxsize=8)
def _remainders(count: int, polynomial: int) -> Tensor:
    """The check bits ``[count, degree]`` of each message with a single 1."""
    degree = polynomial.bit_length() - 1
    remainder = 1 << (degree - 1)
    from_the_end = []
    for _ in range(count):
        remainder <<= 1
        if remainder >> degree:
            remainder ^= polynomial
        from_the_end.append(remainder)
    with torch.inference_mode(False), torch.device("cpu"):
        return (torch.tensor(from_the_end[::-1])[:, None] >> torch.arange(degree - 1, -1, -1) & 1).float()

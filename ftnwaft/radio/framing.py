"""A payload as the information bits of frames.

The bytes sent are a header (version, length, digest), the payload, and zeros to fill the last frame. Each frame
takes its share, adds a CRC-32 over its number and that share, and is scrambled: equal symbols would peak.
"""

import hashlib
import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.pilots import known_bytes
from ftnwaft.schema.limits import MAX_PAYLOAD_BYTES

VERSION = 1
_HEADER = struct.Struct("<BI8s")
_CRC_BYTES = 4


class Header(NamedTuple):
    length: int
    digest: bytes


class Framing:
    def __init__(self, bits_per_frame: int) -> None:
        self.bits_per_frame = bits_per_frame
        self.share = bits_per_frame // 8 - _CRC_BYTES
        if self.share < _HEADER.size:
            least = 8 * (_HEADER.size + _CRC_BYTES)
            raise InputError(f"A frame carries {bits_per_frame} bits, and needs {least}: raise link.n or code.rate.")

    def frame_count(self, payload_length: int) -> int:
        return -(-(_HEADER.size + payload_length) // self.share)

    def split(self, payload: bytes) -> list[bytes]:
        stream = _HEADER.pack(VERSION, len(payload), _digest(payload)) + payload
        return [
            stream[start : start + self.share].ljust(self.share, b"\0") for start in range(0, len(stream), self.share)
        ]

    def pack(self, number: int, share: bytes) -> Tensor:
        """The bits ``[bits_per_frame]`` of frame ``number``."""
        block = np.frombuffer(share + _crc(number, share), np.uint8)
        return torch.from_numpy(np.unpackbits(block, count=self.bits_per_frame) ^ self._scrambler(number))

    def unpack(self, number: int, bits: Tensor) -> bytes | None:
        """The frame's share, if its CRC holds."""
        block = np.packbits(bits.numpy(force=True) ^ self._scrambler(number)).tobytes()
        share = block[: self.share]
        return share if block[self.share : self.share + _CRC_BYTES] == _crc(number, share) else None

    def _scrambler(self, number: int) -> np.typing.NDArray[np.uint8]:
        noise = known_bytes(f"scrambler {number}", self.bits_per_frame // 8 + 1)
        return np.unpackbits(np.frombuffer(noise, np.uint8), count=self.bits_per_frame)


def read_header(first_share: bytes) -> Header:
    version, length, digest = _HEADER.unpack_from(first_share)
    if version != VERSION:
        raise InputError(f"The burst has format version {version}; this release reads {VERSION}. Upgrade ftnwaft.")
    if length > MAX_PAYLOAD_BYTES:
        raise InputError(f"The burst announces {length:,} bytes; the limit is {MAX_PAYLOAD_BYTES:,}.")
    return Header(length, digest)


def join(shares: list[bytes]) -> bytes | None:
    """The payload, if its digest holds. That catches frames of another payload, and what a CRC lets through."""
    header = read_header(shares[0])
    payload = b"".join(shares)[_HEADER.size : _HEADER.size + header.length]
    return payload if _digest(payload) == header.digest else None


def _crc(number: int, share: bytes) -> bytes:
    return zlib.crc32(number.to_bytes(4, "little") + share).to_bytes(_CRC_BYTES, "little")


def _digest(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest()[:8]

"""Slots: a frame of several blocks, each with its own guard."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.footprint import Footprint, Region
from ftnwaft.link.waveform.modulator import Modulator, Transform, Wrapping
from ftnwaft.link.waveform.ofdm import Ofdm
from ftnwaft.link.waveform.otfs import Otfs
from ftnwaft.link.waveform.pilot_symbols import PilotSymbols

_SHORTEST_BLOCK = 4


def in_blocks(modulator: Modulator, n: int, blocks: int) -> Modulator:
    """For a frame of ``n`` samples. The ``modulator`` may have been made for the frame, or for one block."""
    size, rest = divmod(n, blocks)
    if rest or size < _SHORTEST_BLOCK:
        raise InputError(f"link.blocks={blocks} must divide link.n={n}, into blocks of {_SHORTEST_BLOCK} or more.")
    if modulator.n not in (n, size):
        raise InputError(f"The modulator takes {modulator.n} symbols a frame, not link.n={n}.")
    if blocks == 1 or (isinstance(modulator, Wrapping) and (modulator.n, modulator.blocks) == (n, blocks)):
        return modulator
    if isinstance(modulator, Ofdm | Otfs):
        return modulator.in_blocks(n, blocks)
    return Blockwise(modulator if modulator.n == size else modulator.resized(size), blocks)


@dataclass(frozen=True)
class BlockwiseOperator(Transform):
    block: Transform
    blocks: int

    def forward(self, symbols: Tensor) -> Tensor:
        return self._on_each(self.block.forward, symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._on_each(self.block.adjoint, samples)

    def data_part(self, samples: Tensor) -> Tensor:
        return self._on_each(self.block.data_part, samples)

    @property
    def concentration(self) -> Tensor | float:
        return self.block.concentration

    def footprint(self, n: int, least_frequencies: int, device: torch.device) -> Footprint:
        size = n // self.blocks
        one = self.block.footprint(size, least_frequencies, device)
        block = torch.arange(self.blocks, device=device)[:, None]
        regions = tuple(
            Region(share, (self.blocks * times, bands), (block * times * bands + places).flatten())
            for share, (times, bands), places in one.regions
        )
        drift = None if one.drift is None else one.drift.repeat(self.blocks)
        return Footprint((block * size + one.times).flatten(), one.frequencies, regions, drift)

    def _on_each(self, transform: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        done = transform(values.reshape(-1, values.shape[-1] // self.blocks))
        return done.reshape(*values.shape[:-1], self.blocks * done.shape[-1])


class Blockwise(Wrapping):
    """The same modulator on each block in turn."""

    is_cyclic = False

    def __init__(self, block: Modulator, blocks: int, pilots: PilotSymbols | None = None) -> None:
        super().__init__(block.n * blocks)
        self.block = block
        self.blocks = blocks
        self.symbol_count = block.symbol_count * blocks
        self.pilot_layout = pilots

    @property
    def unwrapped(self) -> Modulator:
        return self.block.unwrapped

    def operator(self, like: Tensor) -> BlockwiseOperator:
        return BlockwiseOperator(self.block.operator(like), self.blocks)

    def pilot_operator(self, like: Tensor) -> BlockwiseOperator:
        return BlockwiseOperator(self.block.pilot_operator(like), self.blocks)

    def continuation(self, instants: Tensor) -> Tensor:
        return self.block.continuation(instants)

    def warn_if_unfit(self, doppler: float) -> None:
        self.block.warn_if_unfit(doppler / self.blocks)

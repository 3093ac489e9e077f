"""A slot as cells that the fit weights apart: the DFT bins of each block, and the cells in which pilots are heard."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.waveform.modulator import Modulator
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.numerics.tensors import moved, power
from ftnwaft.receivers.estimation.block_equations import columns_of, turned
from ftnwaft.receivers.estimation.shapes import Shapes
from ftnwaft.receivers.model.rows import Rows
from ftnwaft.receivers.model.transmitter import TransmitterModel

_REACHES_A_NEIGHBOUR = 0.85  # so a Doppler from 0.15 bins on brings a pilot into the bins beside it
_EMPTY = 1e-12  # a power that is only rounding


class Heard(NamedTuple):
    places: Tensor  # [blocks, cells], among a block's samples or bins
    used: Tensor  # 0 where a block has fewer cells, and else 1
    data_power: Tensor  # [N]: 1 on the samples that carry data, and 0 between them
    data_bins: Tensor  # [blocks, block]: the same for the bins


class BlockCells(NamedTuple):
    """The samples of each block, or their bins."""

    rows: Rows
    block: int
    in_bins: bool

    def split(self, rows: Tensor) -> Tensor:
        blocks = torch.unflatten(self.rows.recorded(rows), -1, (-1, self.block))
        return bins(blocks) if self.in_bins else blocks

    def join(self, cells: Tensor) -> Tensor:
        """Its adjoint."""
        return self.rows.embed((torch.fft.ifft(cells, norm="ortho") if self.in_bins else cells).flatten(-2))


class SlotCells:
    """Rows ``[rows, length]`` to cells ``[rows, blocks, cells]``."""

    def __init__(self, transmitter: TransmitterModel, bounds: EstimatedCsi) -> None:
        assert transmitter.pilot_symbols is not None
        self.transmitter = transmitter
        self.rows = transmitter.rows
        self.layout = transmitter.pilot_symbols
        self.in_time, self.in_bins = (BlockCells(self.rows, transmitter.block, kind) for kind in (False, True))
        pilot = transmitter.pilot
        key = "heard", bounds.max_delay, bounds.max_doppler, pilot.dtype, pilot.device
        self.heard = transmitter.kept_table(key, lambda: _heard(transmitter.sender.modulator, bounds, pilot))

    def blocks(self, samples: Tensor) -> Tensor:
        return torch.unflatten(samples, -1, (-1, self.transmitter.block))

    def of_pilots(self, blocks: Tensor, which: slice = slice(None)) -> Tensor:
        """From samples ``[rows, blocks, ..., block]``, of these blocks."""
        return self.picked(blocks if self.layout.in_time else bins(blocks), which)

    def picked(self, cells: Tensor, which: slice = slice(None)) -> Tensor:
        places = self.heard.places[which]
        return cells.gather(-1, places.view(len(places), *[1] * (cells.ndim - 3), -1).expand(*cells.shape[:-1], -1))

    def columns(self, shapes: Shapes, signals: Tensor) -> Tensor:
        """The fit's columns in the pilots' cells."""
        if self.layout.in_time:
            return turned(self.picked(signals), self.picked(shapes.local[None])[0])
        return torch.cat([self.of_pilots(part, which) for which, part in columns_of(shapes, signals)], 1)


def _heard(modulator: Modulator, bounds: EstimatedCsi, like: Tensor) -> Heard:
    """It is found on the CPU, since its size depends on what is found."""
    pilots = modulator.pilot_layout
    assert pilots is not None
    shape = modulator.blocks, modulator.n // modulator.blocks
    if pilots.in_time:
        data_bins = torch.ones(shape, dtype=torch.bool, device="cpu")
        data_power = data_bins.flatten().index_fill(0, pilots.heard, False).view(shape)
        marked, shifts = ~data_power, range((bounds.max_delay or 0) // 2 + 1)  # a late path brings a run late too
    else:
        data = modulator.operator(pilots.values).forward(known_sequence("probes", len(pilots.data), pilots.values))
        known = modulator.pilot_operator(pilots.values).forward(pilots.values * modulator.n**0.5)
        data_power = (power(data).view(shape).mean(-1, keepdim=True) > _EMPTY).expand(shape)
        data_bins = data_power & (power(bins(data.view(shape))) > _EMPTY)
        reach = math.floor((bounds.max_doppler or 0) / modulator.blocks + _REACHES_A_NEIGHBOUR)
        marked, shifts = power(bins(known.view(shape))) > _EMPTY, range(-reach, reach + 1)
    marked = torch.stack([marked.roll(shift, -1) for shift in shifts]).any(0)
    used, places = marked.long().topk(int(marked.sum(-1).amax()))
    masks = (moved(one, like.device, like.real.dtype) for one in (used, data_power.flatten(), data_bins))
    return Heard(moved(places, like.device), *masks)


def bins(blocks: Tensor) -> Tensor:
    spectrum: Tensor = torch.fft.fft(blocks, norm="ortho")
    return spectrum

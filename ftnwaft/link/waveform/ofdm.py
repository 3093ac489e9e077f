"""OFDM, plain and DFT-spread."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.footprint import TIMES, Footprint, Region, spread_evenly
from ftnwaft.link.waveform.fourier import FourierModulator, FourierOperator
from ftnwaft.link.waveform.pilot_symbols import PilotSize, PilotSymbols, comb, reference_symbols
from ftnwaft.schema.limits import checked

_LEAST_TIMES = 4  # in each OFDM symbol


class Ofdm(FourierModulator):
    """A frame of several OFDM symbols, each with its own guard. Data fills the subcarriers in the FFT's order.

    Args:
        n: Samples in a frame without its guards, 4 to 65,536.
        symbols: OFDM symbols in a frame. It divides ``n``, and the FFT has n/symbols points.
        empty: Subcarriers left empty at each edge of the band. The others take their power.

    Examples:
        >>> Ofdm(64, symbols=2, empty=4).symbol_count
        48
    """

    has_subcarriers = True

    def __init__(self, n: int, symbols: int = 1, empty: int = 0) -> None:
        super().__init__(n)
        self.blocks = checked("modulator.symbols", symbols)
        self.empty = checked("modulator.empty", empty)
        if n % symbols:
            raise InputError(f"modulator.symbols={symbols} must divide link.n={n}.")
        self.size = n // symbols
        self.used = self.size - 2 * empty
        if self.used < 2:
            raise InputError(f"modulator.empty={empty} leaves fewer than 2 of {self.size} subcarriers: lower it.")
        self.symbol_count = symbols * self.used
        self.is_cyclic = symbols == 1

    def in_blocks(self, n: int, blocks: int) -> Self:
        if self.blocks not in (1, blocks):
            raise InputError(f"link.blocks={blocks} and modulator.symbols={self.blocks} mean the same: set only one.")
        return type(self)(n, blocks, self.empty)

    def resized(self, n: int) -> Self:
        return type(self)(n, self.blocks, self.empty)

    def subcarriers(self, device: torch.device) -> Tensor:
        index = torch.arange(self.used, device=device)
        return index + 2 * self.empty * (2 * index >= self.used)

    def occupied_bins(self, device: torch.device) -> Tensor | None:
        if not self.empty:
            return None
        return torch.zeros(self.size, dtype=torch.bool, device=device).index_fill(0, self.subcarriers(device), True)

    def _grid_operator(self, like: Tensor) -> FourierOperator:
        places = torch.arange(0, self.n, self.size, device=like.device)[:, None] + self.subcarriers(like.device)
        return FourierOperator(self.n, self._footprint, places=places.flatten() if self.empty else None, size=self.size)

    def _footprint(self, least_frequencies: int, device: torch.device) -> Footprint:
        region = Region(1.0, (self.blocks, self.used), torch.arange(self.blocks * self.used, device=device))
        return Footprint(self._times(device), self.subcarriers(device).double() / self.size, (region,))

    def _textbook_pilots(self, size: PilotSize) -> PilotSymbols:
        return comb(self.blocks, self.used, self.size, size, shifts=False)

    def _times(self, device: torch.device) -> Tensor:
        return spread_evenly(self.n, self.blocks * min(self.size, max(_LEAST_TIMES, TIMES // self.blocks)), device)


class DftSpreadOfdm(Ofdm):
    """OFDM whose data passes a DFT first, which makes it a single carrier with a low PAPR.

    Args:
        n: Samples in a frame without its guards, 4 to 65,536.
        symbols: OFDM symbols in a frame. It divides ``n``.
        empty: Subcarriers left empty at each edge of the band.
    """

    has_subcarriers = False

    def _grid_operator(self, like: Tensor) -> FourierOperator:
        return replace(super()._grid_operator(like), spreading=self.used)

    def _footprint(self, least_frequencies: int, device: torch.device) -> Footprint:
        plain = super()._footprint(least_frequencies, device)
        times = plain.times
        cells = self.blocks * self.used
        places = torch.arange(cells, device=device) * len(times) // cells
        return replace(plain, regions=(Region(1.0, (len(times), 1), places),))

    def _textbook_pilots(self, size: PilotSize) -> PilotSymbols:
        return reference_symbols(self.blocks, self.used, size)

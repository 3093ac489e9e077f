"""Orthogonal time frequency space modulation [Raviteja18]."""

import math
from typing import Self

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.footprint import TIMES, Footprint, Region, spread_evenly
from ftnwaft.link.waveform.fourier import FourierModulator, FourierOperator
from ftnwaft.link.waveform.pilot_symbols import PilotSize, PilotSymbols, embedded_in_grid
from ftnwaft.schema.limits import checked


class Otfs(FourierModulator):
    """s = (F_Kᴴ ⊗ I_M)·x, with a guard for each block. Symbol k·M + l lies at Doppler bin k and delay bin l.

    Args:
        n: Symbols in a frame, M·K, 4 to 65,536.
        doppler_bins: K, which divides ``n``. None is the largest divisor up to √n that leaves room for a pilot's guard.
    """

    def __init__(self, n: int, doppler_bins: int | None = None) -> None:
        super().__init__(n)
        self._chooses_bins = doppler_bins is None
        self.doppler_bins = checked("modulator.doppler_bins", doppler_bins) or _largest_divisor(n, math.isqrt(n))
        if n % self.doppler_bins:
            raise InputError(f"modulator.doppler_bins={doppler_bins} must divide link.n={n}.")
        self.delay_bins = n // self.doppler_bins

    def in_blocks(self, n: int, blocks: int) -> Self:
        """It spreads over the whole slot. Unless K is set, each block is one run of the M delay bins."""
        if not self._chooses_bins and self.doppler_bins % blocks:
            raise InputError(f"modulator.doppler_bins={self.doppler_bins} must be a multiple of link.blocks={blocks}.")
        return self._with(n, blocks if self._chooses_bins else self.doppler_bins, blocks)

    def resized(self, n: int) -> Self:
        return self._with(n, self.doppler_bins, self.blocks)

    def _with(self, n: int, doppler_bins: int, blocks: int) -> Self:
        made = type(self)(n, doppler_bins)
        made.blocks = blocks
        made.is_cyclic = blocks == 1
        return made

    def _grid_operator(self, like: Tensor) -> FourierOperator:
        across = torch.arange(self.n, device=like.device).view(self.delay_bins, self.doppler_bins).T.flatten()
        return FourierOperator(self.n, self._footprint, places=across, size=self.doppler_bins, order=across)

    def _footprint(self, least_frequencies: int, device: torch.device) -> Footprint:
        """A symbol is a train of K pulses in time, and a comb of M lines in frequency."""
        bins = self.doppler_bins
        period = self.delay_bins
        index = torch.arange(self.n, device=device)
        groups = max(1, min(period, TIMES // bins))
        times = spread_evenly(period, groups, device)[:, None] + period * spread_evenly(bins, min(bins, TIMES), device)
        places = index % period * groups // period * bins + index // period
        frequencies = index.view(period, bins).T.flatten().double() / self.n
        return Footprint(times.flatten(), frequencies, (Region(1.0, (groups, bins), places),))

    def with_textbook_pilots(self, size: PilotSize) -> "Otfs":
        if self.blocks > 1:
            raise InputError("An embedded pilot serves a frame of one block: with link.blocks, use link.pilot=runs.")
        most = self.n // (2 * size.guard_widths()[0] + 2)
        if self._chooses_bins and 2 <= most < self.doppler_bins:
            return Otfs(self.n, _largest_divisor(self.n, most)).with_textbook_pilots(size)
        return super().with_textbook_pilots(size)

    def _textbook_pilots(self, size: PilotSize) -> PilotSymbols:
        return embedded_in_grid(self.delay_bins, self.doppler_bins, size)


def _largest_divisor(n: int, most: int) -> int:
    return max(k for k in range(1, most + 1) if n % k == 0)

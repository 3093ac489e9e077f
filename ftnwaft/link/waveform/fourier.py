"""The form that AFDM, OCDM, OFDM, DFT-s-OFDM and OTFS share: FFTs between phase factors and reorderings."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ftnwaft.link.waveform.footprint import Footprint
from ftnwaft.link.waveform.modulator import Branch, Modulator, Transform
from ftnwaft.link.waveform.pilot_symbols import PilotSize, PilotSymbols
from ftnwaft.numerics.tensors import resident


@dataclass(frozen=True)
class FourierOperator(Transform):
    """The steps from symbols to ``n`` samples, in the order of the fields. Any that is None or 0 is left out."""

    n: int
    where: Callable[[int, torch.device], Footprint]
    symbol_phases: Tensor | None = None
    spreading: int = 0  # the size of a DFT on each run of symbols
    places: Tensor | None = None  # of the symbols among the inputs of the inverse DFTs; the other inputs are 0
    size: int = 1  # of each inverse DFT
    order: Tensor | None = None  # which of their outputs each sample is
    sample_phases: Tensor | None = None

    def forward(self, symbols: Tensor) -> Tensor:
        x = symbols if self.symbol_phases is None else symbols * self.symbol_phases
        x = in_runs(torch.fft.fft, x, self.spreading) if self.spreading else x
        x = x if self.places is None else in_places(x, self.places, self.n)
        x = in_runs(torch.fft.ifft, x, self.size)
        x = x if self.order is None else x.index_select(-1, self.order)
        return x if self.sample_phases is None else x * self.sample_phases

    def adjoint(self, samples: Tensor) -> Tensor:
        x = samples if self.sample_phases is None else samples * self.sample_phases.conj()
        x = x if self.order is None else in_places(x, self.order, self.n)
        x = in_runs(torch.fft.fft, x, self.size)
        x = x if self.places is None else x.index_select(-1, self.places)
        x = in_runs(torch.fft.ifft, x, self.spreading) if self.spreading else x
        return x if self.symbol_phases is None else x * self.symbol_phases.conj()

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (Branch(1.0, spreads=self.spreading != self.size or self.places is not None),)

    @property
    def concentration(self) -> float:
        return float(self.spreading > 0 or self.size == 1)

    def footprint(self, n: int, least_frequencies: int, device: torch.device) -> Footprint:
        return self.where(least_frequencies, device)

    def keeping(self, symbols: Tensor) -> "FourierOperator":
        """With these of its symbols only, and zeros for the rest. It must keep or drop a spread run as a whole."""

        def where(least_frequencies: int, device: torch.device) -> Footprint:
            whole = self.where(least_frequencies, device)
            regions = tuple(one._replace(places=one.places[symbols]) for one in whole.regions)
            return replace(whole, regions=regions, matrix=None if whole.matrix is None else whole.matrix[:, symbols])

        phases = None if self.symbol_phases is None else self.symbol_phases[symbols]
        places = symbols if self.places is None else self.places[symbols]
        return replace(self, where=where, symbol_phases=phases, places=places)


class FourierModulator(Modulator):
    """Subclasses write ``_grid_operator``, for all the cells of their grid. The compiled receivers serve this form."""

    def operator(self, like: Tensor) -> FourierOperator:
        whole = self._grid_operator(like)
        pilots = self.pilot_layout
        return whole if pilots is None else whole.keeping(resident(pilots.data, like.device))

    def _grid_operator(self, like: Tensor) -> FourierOperator:
        raise NotImplementedError

    def pilot_operator(self, like: Tensor) -> FourierOperator:
        assert self.pilot_layout is not None
        return replace(self._grid_operator(like), spreading=0).keeping(resident(self.pilot_layout.heard, like.device))

    def with_textbook_pilots(self, size: PilotSize) -> Self:
        return self.with_cells(self._textbook_pilots(size))

    def with_cells(self, pilots: PilotSymbols) -> Self:
        twin = copy.copy(self)
        twin.pilot_layout = pilots
        twin.symbol_count = len(pilots.data)
        return twin

    def _textbook_pilots(self, size: PilotSize) -> PilotSymbols:
        raise NotImplementedError

    def forward(self, symbols: Tensor) -> Tensor:
        return self.operator(symbols).forward(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.operator(samples).adjoint(samples)


def in_runs(transform: Callable[..., Tensor], values: Tensor, size: int) -> Tensor:
    """The unitary ``transform`` of each run of ``size`` values on the last axis."""
    return transform(values.unflatten(-1, (-1, size)), norm="ortho").flatten(-2)


def in_places(values: Tensor, places: Tensor, n: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], n).index_copy(-1, places, values)

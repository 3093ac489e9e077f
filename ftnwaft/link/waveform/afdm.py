"""Affine frequency division multiplexing, as the literature writes it."""

import torch
from torch import Tensor

from ftnwaft.link.waveform.footprint import Footprint, along_chirps, chirp_grid
from ftnwaft.link.waveform.fourier import FourierModulator, FourierOperator
from ftnwaft.link.waveform.modulator import Transform, warn_if_chirp_is_slow
from ftnwaft.link.waveform.pilot_symbols import PilotSize, PilotSymbols, embedded_in_chirps
from ftnwaft.numerics.tensors import complex_dtype, phasor
from ftnwaft.schema.limits import checked


class Afdm(FourierModulator):
    """AFDM [Bemani21]: s[n] = N^(−1/2)·Σₘ x[m]·exp(j2π(c₁n² + c₂m² + nm/N)).

    The guard goes on with the same formula.

    Args:
        n: Symbols in a frame, 4 to 65,536.
        c1: The chirp rate in time, in cycles over samples squared. None is 7/(2N), which keeps paths apart up to a
            Doppler of 3 cycles a frame.
        c2: The chirp rate over the symbols. It only turns each symbol's phase.

    Examples:
        >>> Afdm(4, c1=0)(torch.tensor([0, 2, 0, 0j])).imag
        tensor([ 0.,  1.,  0., -1.])
    """

    def __init__(self, n: int, c1: float | None = None, c2: float = 0.0) -> None:
        super().__init__(n)
        self.c1 = float(7 / (2 * n) if c1 is None else checked("modulator.c1", c1))
        self.c2 = float(checked("modulator.c2", c2))
        self.is_cyclic = all(abs(turns - round(turns)) < 1e-9 for turns in (2 * n * self.c1, n * n * self.c1))

    def _grid_operator(self, like: Tensor) -> FourierOperator:
        squares = torch.arange(self.n, dtype=torch.float64, device=like.device).square()
        first, last = (phasor(rate * squares).to(complex_dtype(like.dtype)) for rate in (self.c2, self.c1))
        return FourierOperator(self.n, self._footprint, symbol_phases=first, size=self.n, sample_phases=last)

    def continuation(self, instants: Tensor) -> Tensor:
        return phasor(self.c1 * (instants.square() - (instants % self.n).square()).double())

    def warn_if_unfit(self, doppler: float) -> None:
        warn_if_chirp_is_slow("modulator.c1", self.c1, self.n, doppler)

    def _textbook_pilots(self, size: PilotSize) -> PilotSymbols:
        return embedded_in_chirps(self.n, self.c1, size)

    def _footprint(self, least_frequencies: int, device: torch.device) -> Footprint:
        if (grid := chirp_grid(self.n, self.c1, least_frequencies, device)) is None:
            return Transform().footprint(self.n, least_frequencies, device)
        times, frequencies, drift = grid
        region = along_chirps(1.0, torch.arange(self.n, device=device), frequencies)
        return Footprint(times, frequencies, (region,), drift)


class Ocdm(Afdm):
    """Orthogonal chirp division multiplexing [Ouyang16]: AFDM with c₁ = c₂ = −1/(2N), which sweeps the band once.

    Args:
        n: Symbols in a frame, 4 to 65,536.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n, -1 / (2 * n), -1 / (2 * n))

    def warn_if_unfit(self, doppler: float) -> None:
        """Its chirp rate is not the user's to change."""

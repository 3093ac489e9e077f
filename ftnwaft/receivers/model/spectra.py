"""What the link does to each DFT bin of the symbols' samples. Arrays ``[B, N]`` hold the blocks' bins side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.link.waveform.footprint import TIMES, Footprint, spread_evenly
from ftnwaft.numerics.tensors import phasor, power, whole_numbers
from ftnwaft.receivers.model.gains import pulse_response
from ftnwaft.receivers.model.messages import MIN_PRECISION
from ftnwaft.receivers.model.transmitter import Taps, TransmitterModel

_LEAST_TIMES = 4  # in each block
_EDGE_SAMPLES = 4  # a guard that is not cyclic changes the channel for about so many


@dataclass(frozen=True)
class Spectra:
    """Each table is made on its first use."""

    transmitter: TransmitterModel
    channel: Taps
    footprint: Footprint

    @cached_property
    def gain(self) -> Tensor:
        """|H(t, f)·G(f)|², averaged over each block and summed over the antennas: the diagonal of CᴴC."""
        gain = self._mean_gain(self._covariance, self._delays(self.channel))
        return (gain if self.channel.bare else gain * self.pulse_gain.to(gain.dtype)).flatten(1)

    @cached_property
    def motion(self) -> Tensor:
        """The variance of that gain within a block, over its squared mean, ``[B, 1]``: 0 where the taps fade as one."""
        rows = self.transmitter.rows
        covariance = self._covariance
        total = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        unshared = rows.summed(total.square() - power(covariance).sum((-2, -1))).relu()
        motion = unshared.mean(-1, keepdim=True) / (rows.summed(total).square().mean(-1, keepdim=True) + MIN_PRECISION)
        has_chirped_guard = rows.layout is not None and self.transmitter.block == rows.n
        return motion + _EDGE_SAMPLES / rows.n if has_chirped_guard else motion

    @cached_property
    def stray_distortion(self) -> Tensor:
        """The distortion that arrives where the pulses carry no signal, for each unit of its power as sent."""
        phases = self.channel.bare or (self.channel,)
        delays = torch.cat([self._delays(taps) + late / 2 for late, taps in enumerate(phases)])
        channel = self._mean_gain(self._covariance_of(phases), delays)
        spectrum = self.transmitter.distortion_spectrum
        distortion = spectrum[(self._frequencies % 1 * len(spectrum)).long()]
        unused = 1 - self.pulse_gain / self.pulse_gain.max()
        return (channel * (distortion * unused).to(channel.dtype)).flatten(1)

    @cached_property
    def sent_shares(self) -> Tensor:
        """Each symbol's share of the power that the pulses send, ``[1, symbols]``, for a local footprint."""
        grid = self.footprint
        assert grid.frequencies is not None
        gain = pulse_response(self.transmitter.isi, grid.frequencies, grid.drift).square()
        by_symbol = grid.symbol_means(gain.expand(1, len(grid.times), -1).to(self.transmitter.pilot.real.dtype))[0]
        return by_symbol / by_symbol.sum()

    @cached_property
    def cell_bins(self) -> Tensor:
        """The bin nearest to each point ``[times, frequencies]`` of a local footprint's grid."""
        grid = self.footprint
        size = self.transmitter.block
        assert grid.frequencies is not None
        frequencies = grid.frequencies if grid.drift is None else grid.frequencies + grid.drift[:, None]
        return grid.times[:, None] // size * size + (frequencies * size).round().long() % size

    def on_grid(self, by_bin: Tensor) -> Tensor:
        """``[B, N]`` to ``[B, times, frequencies]``."""
        return by_bin.index_select(-1, self.cell_bins.flatten()).reshape(-1, *self.cell_bins.shape)

    @cached_property
    def _frequencies(self) -> Tensor:
        device = self.transmitter.isi.device
        frequencies: Tensor = torch.fft.fftfreq(self.transmitter.block, dtype=torch.float64, device=device)
        return frequencies

    @cached_property
    def pulse_gain(self) -> Tensor:
        """G² in the bins of one block."""
        return pulse_response(self.transmitter.isi, self._frequencies)[0].square()

    @cached_property
    def _covariance(self) -> Tensor:
        return self._covariance_of([self.channel])

    def _covariance_of(self, phases: Sequence[Taps]) -> Tensor:
        """Of the taps over each block, ``[rows, blocks, taps, taps]``."""
        rows = self.transmitter.rows
        size = self.transmitter.block
        blocks = rows.n // size
        count = min(size, max(_LEAST_TIMES, TIMES // blocks))
        times = rows.places(spread_evenly(rows.n, blocks * count, self._frequencies.device))
        gains = torch.cat([taps.gains_at(times) for taps in phases], 1).unflatten(-1, (blocks, count)).transpose(1, 2)
        covariance: Tensor = gains @ gains.mH / count
        return covariance

    def _mean_gain(self, covariance: Tensor, delays: Tensor) -> Tensor:
        """``[B, blocks, bins]``."""
        steering = phasor(-delays[:, None] * self._frequencies).to(covariance.dtype)
        summed = self.transmitter.rows.summed(covariance)
        return ((summed @ steering.conj()) * steering).sum(-2).real.relu()

    def _delays(self, taps: Taps) -> Tensor:
        return whole_numbers(taps.delays, self._frequencies.device).double()

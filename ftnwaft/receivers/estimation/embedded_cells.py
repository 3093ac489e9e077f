"""The cells in which an embedded pilot arrives. Unknown data hardly reach them."""

from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import power, resident
from ftnwaft.receivers.model.transmitter import TransmitterModel


class EmbeddedCells:
    """For channels within these ``bounds``. Averages take equal power at every delay, and Jakes' Doppler spectrum."""

    def __init__(self, transmitter: TransmitterModel, bounds: EstimatedCsi) -> None:
        assert transmitter.pilot_symbols is not None and transmitter.pilot_cells is not None
        self.transmitter = transmitter
        self.rows = transmitter.rows
        self.bounds = bounds
        self.layout = transmitter.pilot_symbols
        self.cells = transmitter.pilot_cells
        pilot = transmitter.pilot
        basis = bounds.basis(self.rows.n, None if self.rows.layout is None else self.rows.layout.recorded_on_cpu)
        self.basis = self.rows.embed(resident(basis, pilot.device, pilot.dtype))
        self.columns = self.heard(self.arrivals(pilot))
        """What is heard of the pilots through each delay and Doppler basis function, ``[delays, Q, cells]``."""
        self.probe = transmitter.modulator.forward(transmitter.probes(1)[0])
        """The samples of some data."""
        self.probed = self.arrivals(self.probe)
        self.leakage = power(self.heard(self.probed)).sum(1).mean()
        """The mean power that data put into a cell."""

    def heard(self, rows: Tensor) -> Tensor:
        """``[..., length]`` to ``[..., cells]``."""
        return self.cells.adjoint(self.rows.recorded(rows))

    def arrivals(self, samples: Tensor) -> Tensor:
        """``[N]`` through the pulses, each delay and each basis function: ``[delays, Q, length]``."""
        transmitter = self.transmitter
        bounds = self.bounds
        phases = transmitter.filtered(transmitter.interpolate(self.rows.extend(samples[None])), bool(bounds.fractional))
        return bounds.at_each_delay(phases)[0].unsqueeze(1) * self.basis

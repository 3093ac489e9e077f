"""The linear part of a link, from a frame's N samples to all that its antennas record."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.receivers.model.rows import Rows
from ftnwaft.receivers.model.transmitter import Taps
from ftnwaft.tensors import Scalar
from ftnwaft.waveform.fourier import in_runs


@dataclass(frozen=True)
class LinearModel:
    """C = H·G, with any guards put in first.

    Autograd keeps it for the backward pass, so it must not hold an observation: that leads through the estimator to
    later layers, in a circle that is never freed.
    """

    rows: Rows
    channel: Taps
    isi_response: Tensor
    filters: bool  # combined taps hold the pulses already
    block: int  # the size of the DFT in which C is nearly diagonal

    def forward(self, samples: Tensor) -> Tensor:
        return self.rows.joined(self.channel.forward(self.rows.repeated(self._filter(self.rows.extend(samples)))))

    def adjoint(self, received: Tensor) -> Tensor:
        return self.rows.collect(self._filter(self.rows.summed(self.channel.adjoint(self.rows.split(received)))))

    def to_spectrum(self, samples: Tensor) -> Tensor:
        return in_runs(torch.fft.fft, samples, self.block)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return in_runs(torch.fft.ifft, spectrum, self.block)

    def outer_gain(self) -> Scalar:
        """On a spectrum, CᴴC is :meth:`inner_normal` with this real gain on either side."""
        return self.isi_response.real if self.rows.layout is None else 1.0

    def inner_normal(self, spectrum: Tensor) -> Tensor:
        """It has no gradient."""
        rows, samples = self.rows, self.from_spectrum(spectrum)
        if rows.layout is not None:
            return self.to_spectrum(self.adjoint(self.forward(samples)))
        return self.to_spectrum(rows.summed(self.echo(rows.repeated(samples))))

    def __getitem__(self, frames: Tensor) -> "LinearModel":
        antennas = self.rows.antennas
        rows = (frames[:, None] * antennas + torch.arange(antennas, device=frames.device)).flatten()
        return replace(self, channel=self.channel._alone(rows))

    @cached_property
    def echo(self) -> Callable[[Tensor], Tensor]:
        return self.channel._normal()

    def _filter(self, samples: Tensor) -> Tensor:
        if not self.filters:
            return samples
        filtered: Tensor = torch.fft.ifft(torch.fft.fft(samples) * self.isi_response)
        return filtered

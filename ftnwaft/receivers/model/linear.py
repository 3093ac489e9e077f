"""The linear part of a link, from a frame's N samples to all that its antennas record."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ftnwaft.receivers.model.rows import Rows
from ftnwaft.receivers.model.transmitter import Taps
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
    block: int  # the size of the DFT in which C is nearly diagonal

    def forward(self, samples: Tensor) -> Tensor:
        return self.rows.joined(self.channel.forward(self.rows.repeated(self._filter(self.rows.extend(samples)))))

    def adjoint(self, received: Tensor) -> Tensor:
        return self.rows.collect(self._filter(self.rows.summed(self.channel.adjoint(self.rows.split(received)))))

    def to_spectrum(self, samples: Tensor) -> Tensor:
        return in_runs(torch.fft.fft, samples, self.block)

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        return in_runs(torch.fft.ifft, spectrum, self.block)

    def normal(self, spectrum: Tensor) -> Tensor:
        """CᴴC on a spectrum."""
        rows, response = self.rows, self.isi_response
        if rows.layout is not None:
            return self.to_spectrum(self.adjoint(self.forward(self.from_spectrum(spectrum))))
        echo = self.channel.adjoint(self.channel.forward(rows.repeated(torch.fft.ifft(response * spectrum))))
        image: Tensor = response * torch.fft.fft(rows.summed(echo))
        return image

    def _filter(self, samples: Tensor) -> Tensor:
        if self.channel.bare:  # combined taps hold the pulses already
            return samples
        filtered: Tensor = torch.fft.ifft(torch.fft.fft(samples) * self.isi_response)
        return filtered

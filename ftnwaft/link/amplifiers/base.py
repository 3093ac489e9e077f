"""What every amplifier offers."""

from itertools import chain

import torch
from torch import Tensor, nn

from ftnwaft.numerics.tensors import Scalar, power

_FALLEN = 0.9  # of the highest output so far; a polynomial may rise again beyond that
_STILL_RISING = 1.5  # the output's growth over the last decade of input


class Amplifier(nn.Module):
    """Maps a complex waveform ``[..., samples]`` to one of the same shape. Subclasses write ``forward``.

    An amplifier with memory treats its input as periodic.

    Args:
        saturation: The input amplitude that 0 dB of back-off refers to, above 0.
        memory: How many samples of the oversampled waveform it reaches back, 0 or more. It sizes the guard.
    """

    def __init__(self, saturation: Scalar = 1.0, memory: int = 0) -> None:
        super().__init__()
        self.saturation = saturation
        self.memory = memory

    def reference_input(self) -> Scalar:
        """A_sat. Override it where that follows from other parameters."""
        return self.saturation

    def measured_range(self) -> float | None:
        """The largest input amplitude that a measured model has seen, and beyond which it holds its output."""
        return None

    def largest_output(self) -> Scalar:
        """The amplitude that the SNR refers to: where a steady tone's output first stops rising with its input.

        A measured model may stop short of that, and then gives the end of its range. For any other that never
        saturates it is the output at ``saturation``.
        """
        if (measured := self.measured_range()) is not None:
            shares = torch.linspace(0, 1, 513, dtype=torch.float64, device=self.own_device)
            return self.tone_outputs(measured * shares).max()
        decades = torch.linspace(-3, 3, 2401, dtype=torch.float64, device=self.own_device)
        outputs = self.tone_outputs(self.reference_input() * 10**decades)
        highest = outputs.cummax(0).values
        has_fallen = (outputs < _FALLEN * highest).cumsum(0) > 0
        peak = outputs.masked_fill(has_fallen, 0).max()
        saturates = has_fallen[-1] | (outputs[-1] < _STILL_RISING * outputs[-401])
        return torch.where(saturates, peak, outputs[1200])

    def tone_outputs(self, inputs: Tensor) -> Tensor:
        """The output amplitudes of steady tones with these amplitudes.

        Args:
            inputs: `[count]`, each 0 or more.
        """
        is_double = any(one.dtype.to_real() == torch.float64 for one in chain(self.parameters(), self.buffers()))
        tones = inputs.to(torch.complex128 if is_double else torch.complex64)[:, None].repeat(1, 2 * self.memory + 8)
        outputs: Tensor = self(tones)[:, self.memory].abs().double()
        return outputs

    @property
    def own_device(self) -> torch.device:
        return next((one.device for one in chain(self.parameters(), self.buffers())), torch.device("cpu"))


class MemorylessAmplifier(Amplifier):
    """f(x) = x·gain(|x|²). Subclasses write ``gain``, which may be complex.

    Args:
        saturation: The input amplitude that 0 dB of back-off refers to, above 0.
        memory: Samples that it reaches back; leave it at 0.
    """

    def gain(self, input_power: Tensor) -> Tensor:
        """The output over the input, as a ratio of amplitudes."""
        raise NotImplementedError

    def forward(self, waveform: Tensor) -> Tensor:
        return waveform * self.gain(power(waveform))

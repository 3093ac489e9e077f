"""What every amplifier offers."""

from torch import Tensor, nn

from ftnwaft.tensors import Scalar, power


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

    def _saturated_output(self) -> Scalar | None:
        """The amplitude that ``snr_reference=saturation`` supposes to be 1, where a closed form gives it."""
        return None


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

"""What every amplifier offers."""

from torch import Tensor, nn

from ftnwaft.tensors import Scalar, power


class Amplifier(nn.Module):
    """Maps a complex waveform ``[..., samples]`` to one of the same shape. Subclasses write ``forward``.

    ``saturation`` is the input amplitude that 0 dB of back-off refers to. An amplifier with memory treats
    its input as periodic, and states in ``memory`` how many samples it reaches back, which sizes the guard.
    """

    def __init__(self, saturation: Scalar = 1.0, memory: int = 0) -> None:
        super().__init__()
        self.saturation, self.memory = saturation, memory

    def reference_input(self) -> Scalar:
        """A_sat. Override it where that follows from other parameters."""
        return self.saturation

    def measured_range(self) -> float | None:
        """The largest input amplitude that a measured model has seen, and beyond which it holds its output."""
        return None


class MemorylessAmplifier(Amplifier):
    """f(x) = x·gain(|x|²). Subclasses write ``gain``, which may be complex."""

    def gain(self, input_power: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, waveform: Tensor) -> Tensor:
        return waveform * self.gain(power(waveform))

"""What every amplifier offers."""

from torch import Tensor, nn

from ftnwaft.tensors import Scalar, power


class Amplifier(nn.Module):
    """Maps a complex waveform ``[..., samples]`` to one of the same shape. Subclasses write ``forward``.

    ``saturation`` is the input amplitude that 0 dB of back-off refers to.
    """

    def __init__(self, saturation: Scalar = 1.0) -> None:
        super().__init__()
        self.saturation = saturation


class MemorylessAmplifier(Amplifier):
    """f(x) = x·gain(|x|²). Subclasses write ``gain``, which may be complex."""

    def gain(self, input_power: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, waveform: Tensor) -> Tensor:
        return waveform * self.gain(power(waveform))

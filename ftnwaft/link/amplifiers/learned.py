"""The amplifier of a receiver that knows nothing of it."""

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.base import Amplifier


class LearnedAmplifier(Amplifier):
    """As a link's ``receiver_amplifier``: receivers learn the gain, AM/AM, AM/PM and short memory from each frame.

    They then use neither the true amplifier nor the back-off. With a known channel and no pilot, the amplifier
    must turn the mean phase by less than 45°, since QAM looks the same after a quarter turn.
    """

    def __init__(self) -> None:
        super().__init__()
        self.pooled: tuple[Tensor, Tensor] | None = None
        """The weights of its terms and their variances, where earlier frames have shown them."""

    def forward(self, waveform: Tensor) -> Tensor:
        raise InputError("A learned amplifier is what receivers assume: use it as receiver_amplifier=learned.")

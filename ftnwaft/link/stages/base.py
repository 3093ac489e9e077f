"""What a stage offers that is added to the transmit chain."""

from typing import Any

from torch import Tensor, nn

PLACES = ("guard", "back_off", "amplifier")


class Stage(nn.Module):
    """A step that is added to the transmit chain, such as a DAC's quantiser. Subclasses write ``forward``.

    Frames, bursts, the PAPR and the emissions all pass it, and receivers cancel it as they do the amplifier. So it
    must draw nothing at random. One with memory takes its input as periodic, and needs a guard that covers it.

    Args:
        before: Its place in the chain, if not that of its class.

    Examples:
        >>> import ftnwaft as fw
        >>> class Clipper(Stage):
        ...     def forward(self, signal, link):
        ...         return signal / signal.abs().clamp_min(1)
        >>> fw.measure_papr(fw.Link(n=64, stages=[Clipper()]), frames=100).level(0.5).value < 3
        True
    """

    before = "back_off"
    """The step that it goes ahead of, which decides what it gets. `guard`: a frame's N samples. `back_off`: the
    oversampled waveform, at a mean power of 1. `amplifier`: the same at the amplifier's input level."""

    def __init__(self, before: str | None = None) -> None:
        super().__init__()
        if before is not None:
            self.before = before

    def forward(self, signal: Tensor, link: Any) -> Tensor:
        """A signal of the same shape.

        Args:
            signal: Complex, `[B, samples]`.
            link: The link that it is a part of.
        """
        raise NotImplementedError

    def require_to_suit(self, link: Any) -> None:
        """Refuse a link that it cannot serve."""

    def is_memoryless(self, link: Any) -> bool:
        """Whether each sample's gain depends on that sample's power alone, so that a table holds it."""
        return False

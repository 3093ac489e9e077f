"""Training frames, made on the fly. A batch depends on its position alone, so runs resume exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import nn

from ftnwaft.link import Frames, Link
from ftnwaft.randomness import Stream, stream_generator, uniform
from ftnwaft.tensors import moved


@dataclass(frozen=True)
class TrainingCase:
    """A link to train on, and the range of SNRs that its frames are drawn from."""

    link: Link
    snr_db: tuple[float, float]


class FrameStream(nn.Module):
    """Batches that take the cases in turn.

    Low SNRs make most errors and would drown the rest, so a frame's weight rises by ``snr_slope`` decades
    for each 10 dB. The importance weight is multiplied in.
    """

    def __init__(
        self,
        cases: Sequence[TrainingCase],
        batch_size: int,
        seed: int,
        fade_powers: Sequence[float],
        snr_slope: float,
    ) -> None:
        super().__init__()
        self.links = nn.ModuleList(case.link for case in cases)  # so that they follow the device
        self.cases, self.batch_size, self.seed = cases, batch_size, seed
        self.fade_powers, self.snr_slope = fade_powers, snr_slope

    def batch(self, stream: Stream, index: int, rank: int = 0) -> tuple[int, Frames]:
        """The case's number and its frames."""
        number = (index + rank) % len(self.cases)
        case = self.cases[number]
        generator = stream_generator(self.seed, stream, rank, index)
        low, high = case.snr_db
        snr_db = low + (high - low) * uniform((self.batch_size,), generator)
        frames = case.link.sample(self.batch_size, snr_db, generator, self.fade_powers)
        emphasis = 10 ** (self.snr_slope * (snr_db - high) / 10)
        return number, replace(frames, weights=frames.weights * moved(emphasis / emphasis.mean(), case.link.device))

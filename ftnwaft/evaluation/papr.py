"""The distribution of a waveform's peak-to-average power ratio."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from ftnwaft.evaluation.intervals import Interval, proportion_interval
from ftnwaft.evaluation.source import frames_per_block
from ftnwaft.link.link import Link
from ftnwaft.numerics.randomness import Stream, random_bits, stream_generator
from ftnwaft.numerics.tensors import power

_BINS_PER_DB = 200
_BINS = 60 * _BINS_PER_DB


@dataclass(frozen=True)
class PaprDistribution:
    """How many of ``frames`` frames reach each level, in steps of 0.005 dB."""

    frames: int
    reaching: NDArray[np.int64]

    def ccdf(self, papr_db: float) -> Interval:
        """The share of frames with a PAPR above ``papr_db``."""
        place = min(max(round(papr_db * _BINS_PER_DB), 0), _BINS - 1)
        return proportion_interval(int(self.reaching[place]), self.frames)

    def level(self, ccdf: float = 1e-3) -> Interval:
        """The PAPR in dB that this share of frames exceeds. The limits are order statistics."""
        expected = ccdf * self.frames
        margin = 1.96 * np.sqrt(expected * (1 - ccdf))
        counts = (expected, expected + margin, expected - margin)
        return Interval(*(float((self.reaching > c).sum()) / _BINS_PER_DB if c >= 0 else np.inf for c in counts))


@torch.no_grad()
def measure_papr(link: Link, frames: int = 100_000, seed: int = 0) -> PaprDistribution:
    """The peak of each oversampled frame over the mean power of all frames, ahead of the back-off.

    Args:
        link: The transmitter to measure.
        frames: How many to draw, 1 or more.
        seed: 0 to 2⁶³ − 1.
    """
    counts = np.zeros(_BINS, dtype=np.int64)
    block = frames_per_block(link.n)
    width = link.modulator.symbol_count * link.constellation.bits_per_symbol
    generator = stream_generator(seed, Stream.AUXILIARY, -1)
    mean_db = 10 * power(link.calibration_waveform()).mean().log10() if link.has_added_stages else 0.0
    for start in range(0, frames, block):
        bits = random_bits((min(block, frames - start), width), generator).to(link.device)
        peak_db = 10 * power(link.waveform(link.constellation(bits))).amax(-1).log10() - mean_db
        bins = (peak_db * _BINS_PER_DB).long().clamp(0, _BINS - 1)
        counts += np.bincount(bins.numpy(force=True), minlength=_BINS)
    return PaprDistribution(frames, counts[::-1].cumsum()[::-1])

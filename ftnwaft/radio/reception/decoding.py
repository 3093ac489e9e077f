"""Detecting and decoding the frames that a track points to."""

from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.link.amplifiers.learned import LearnedAmplifier
from ftnwaft.numerics.tensors import mean_power
from ftnwaft.radio.reception.tracking import Track
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.full import FullReceiver
from ftnwaft.receivers.mmse import Mmse
from ftnwaft.receivers.model.messages import Beliefs, Gaussian
from ftnwaft.receivers.model.transmitter import LearnedTransmitter

_FIRST_POOLING_UPDATES = 16  # later frames start from this fit, so it must have converged


class ReceivedFrame(NamedTuple):
    number: int
    share: bytes | None  # None if its CRC failed
    snr_db: float | None  # signal over all that the model leaves unexplained, which only known symbols can tell
    power: float  # after the receive filter
    bits: Tensor  # [k], as decoded
    equalised: Tensor  # [N], by MMSE, which no decision has pulled towards the constellation


@torch.no_grad()
def decoded_bits(track: Track, detector: Receiver, number: int) -> Tensor:
    received = track.cut([len(track.burst.preamble) + number])
    bits: Tensor = FullReceiver(detector, track.bounds())(received).bits[0].cpu()
    return bits


@torch.no_grad()
def decode(track: Track, detector: Receiver, numbers: list[int]) -> tuple[list[ReceivedFrame], Track]:
    """Try the narrow bounds of the track first, which is faster, and the widest for frames that fail."""
    frames = {frame.number: frame for frame in _attempt(track, detector, numbers)}
    failed = [number for number in numbers if frames[number].share is None]
    if failed and track.bounds() != track.widened().bounds():
        frames |= {frame.number: frame for frame in _attempt(track.widened(), detector, failed)}
    burst = track.burst
    if good := [(frame.number, frame.share) for frame in frames.values() if frame.share is not None][-2:]:
        symbols = burst.symbols(torch.stack([burst.framing.pack(*frame) for frame in good]))
        track = track.followed([len(burst.preamble) + number for number, _ in good], symbols)
    return list(frames.values()), track


def _attempt(track: Track, detector: Receiver, numbers: list[int]) -> list[ReceivedFrame]:
    burst = track.burst
    link = track.burst.link
    received = track.cut([len(burst.preamble) + number for number in numbers])
    detection = FullReceiver(detector, track.bounds())(received)
    shares = [burst.framing.unpack(*frame) for frame in zip(numbers, detection.bits, strict=True)]
    passed = torch.tensor([[share is not None] for share in shares], device=link.device)
    # Where the CRC fails, only the pilot can be trusted.
    symbols = burst.symbols(detection.bits) * passed
    belief = Gaussian(symbols, (~passed).to(received.real.dtype))
    estimator = track.fitted(received, belief)
    if isinstance(learned := link.receiver_amplifier, LearnedAmplifier) and passed.any():
        for _ in range(_FIRST_POOLING_UPDATES if learned.pooled is None else 0):
            estimator.refine(Beliefs(belief, belief), {})
        assert isinstance(estimator.transmitter, LearnedTransmitter)
        learned.pooled = estimator.transmitter.pooled(passed[:, 0])
    powers = mean_power(received)[:, 0]
    snr_db = 10 * (powers / estimator.latest().noise_variance.clamp_min(1e-37) - 1).clamp_min(1e-3).log10()
    known = [None if share is None else value for share, value in zip(shares, snr_db.tolist(), strict=True)]
    equaliser = Mmse(link, tolerance=1e-2)
    with equaliser.beside(estimator) as told:
        equalised = equaliser(*told).symbols.cpu()
    columns = numbers, shares, known, powers.tolist(), detection.bits.cpu(), equalised
    return [ReceivedFrame(*parts) for parts in zip(*columns, strict=True)]

"""From a recording to the frames of its first burst."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.amplifiers.learned import LearnedAmplifier
from ftnwaft.errors import InputError
from ftnwaft.formats.iq import IqFile
from ftnwaft.radio.burst import Burst
from ftnwaft.radio.framing import read_header
from ftnwaft.radio.search import find_preamble
from ftnwaft.radio.tracking import Track
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.fronts import Mmse
from ftnwaft.receivers.full import FullReceiver
from ftnwaft.receivers.model.messages import Beliefs, Gaussian
from ftnwaft.receivers.model.transmitter import LearnedTransmitter
from ftnwaft.tensors import mean_power, power

_SYMBOLS_BETWEEN_TRACKING = 8192
_FAILURES_IN_A_ROW = 32
_CLEARLY = 1.4
_FIRST_POOLING_UPDATES = 16  # later frames start from this fit, so it must have converged


class ReceivedFrame(NamedTuple):
    number: int
    share: bytes | None  # None if its CRC failed
    snr_db: float  # signal over all that the model leaves unexplained
    equalised: Tensor  # [N], by MMSE, which no decision has pulled towards the constellation


def acquire(burst: Burst, recording: IqFile, max_offset: float) -> Track:
    """Find the preamble, at a carrier offset of up to ``max_offset`` times the symbol rate."""
    link = burst.link
    hit = find_preamble(recording, burst.preamble_waveform(), max_offset / link.pulses.oversampling)
    if hit is None:
        raise InputError(
            f"{recording.path}: no burst found. It holds only noise, or starts after the preamble, or its carrier is "
            f"off by more than max_offset={max_offset:g} of the symbol rate, or it was not sampled at "
            f"link.oversampling={link.pulses.oversampling} times that rate."
        )
    track = Track(burst, recording, hit.sample, hit.frequency)
    if track.slots_recorded() <= len(burst.preamble):
        raise InputError(f"{recording.path} is cut off: it ends before the burst's first frame does.")
    return track.on_preamble()


def best_fitting(track: Track, other: Burst) -> Track:
    """The track for ``other``, a burst with another amplifier, if that explains the preamble clearly better."""
    rival = replace(track, burst=other).on_preamble()
    return rival if _CLEARLY * rival.noise_variance < track.noise_variance else track


def level_db(track: Track) -> float:
    """The preamble's mean power after the receive filter, against samples of magnitude 1."""
    return float(10 * power(track.cut([0]).to(torch.complex128)).mean().log10())


@torch.no_grad()
def receive_frames(track: Track, detector: Receiver) -> Iterator[ReceivedFrame]:
    """Each frame in turn, failed ones too. It raises where the rest of the burst cannot be had."""
    burst, path = track.burst, track.recording.path
    (first,), track = _receive_group(track, detector, [0])
    yield first
    if first.share is None:
        raise InputError(
            f"{path}: a preamble was found, but frame 0, which holds the length, fails its CRC. Either the signal "
            "is too weak, or the link, code and amplifier settings are not the transmitter's."
        )
    count = burst.framing.frame_count(read_header(first.share).length)
    number, failures = 1, 0
    while number < count:
        recorded = track.slots_recorded() - len(burst.preamble)
        if number >= recorded:
            raise InputError(f"{path} is cut off: frames {number} to {count - 1} are missing.")
        if failures >= _FAILURES_IN_A_ROW:
            raise InputError(f"{path}: the signal is lost at frame {number - failures} of {count}.")
        end = min(number + max(1, _SYMBOLS_BETWEEN_TRACKING // burst.slot), count, recorded)
        frames, track = _receive_group(track, detector, list(range(number, end)))
        for frame in frames:
            failures = failures + 1 if frame.share is None else 0
            yield frame
        number = end


def _receive_group(track: Track, detector: Receiver, numbers: list[int]) -> tuple[list[ReceivedFrame], Track]:
    """Try the narrow bounds of the track first, which is faster, and the widest for frames that fail."""
    frames = {frame.number: frame for frame in _attempt(track, detector, numbers)}
    if failed := [number for number in numbers if frames[number].share is None]:
        frames |= {frame.number: frame for frame in _attempt(track.widened(), detector, failed)}
    burst = track.burst
    if good := [(frame.number, frame.share) for frame in frames.values() if frame.share is not None][-2:]:
        symbols = burst.symbols(torch.stack([burst.framing.pack(*frame) for frame in good]))
        track = track.followed([len(burst.preamble) + number for number, _ in good], symbols)
    return list(frames.values()), track


def _attempt(track: Track, detector: Receiver, numbers: list[int]) -> list[ReceivedFrame]:
    burst, link = track.burst, track.burst.link
    received = track.cut([len(burst.preamble) + number for number in numbers])
    detection = FullReceiver(detector, track.bounds())(received)
    shares = [burst.framing.unpack(*frame) for frame in zip(numbers, detection.bits, strict=True)]
    passed = torch.tensor([[share is not None] for share in shares], device=link.device)
    # Where the CRC fails, only the pilot can be trusted, and the noise is taken from earlier frames.
    symbols = burst.symbols(detection.bits) * passed
    belief = Gaussian(symbols, (~passed).to(received.real.dtype))
    estimator = track.fitted(received, belief)
    if isinstance(learned := link.receiver_amplifier, LearnedAmplifier) and passed.any():
        for _ in range(_FIRST_POOLING_UPDATES if learned.pooled is None else 0):
            estimator.refine(Beliefs(belief, belief), {})
        assert isinstance(estimator.transmitter, LearnedTransmitter)
        learned.pooled = estimator.transmitter.pooled(passed[:, 0])
    found = estimator.estimate()
    unexplained = torch.where(passed[:, 0], found.noise_variance, track.noise_variance).clamp_min(1e-30)
    snr_db = 10 * (mean_power(received)[:, 0] / unexplained - 1).clamp_min(1e-3).log10()
    equalised = Mmse(link, tolerance=1e-2)(received, *estimator.handed_over(refining=False)).symbols.cpu()
    return [ReceivedFrame(*parts) for parts in zip(numbers, shares, snr_db.tolist(), equalised, strict=True)]

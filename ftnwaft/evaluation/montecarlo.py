"""Measuring one point: every receiver on the same frames, until the answer is precise enough."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from ftnwaft.errors import InputError
from ftnwaft.evaluation import processes
from ftnwaft.evaluation.genie import Genie
from ftnwaft.evaluation.source import FrameSource
from ftnwaft.evaluation.tally import Tally
from ftnwaft.limits import checked
from ftnwaft.randomness import Stream, stream_generator
from ftnwaft.receivers.base import Receiver, count_errors
from ftnwaft.receivers.full import FullReceiver

_MIN_BAD_FRAMES = 30

Receivers = Mapping[str, Receiver | Genie]


@dataclass(frozen=True)
class StopRule:
    """Stop once every receiver's 95% interval has a relative half-width of ``precision`` or less.

    Its errors must also be spread over at least 30 frames. With ``precision=None``, run ``max_frames``.

    Args:
        min_frames: The fewest frames, 1 or more.
        max_frames: The most frames, 1 or more.
        precision: The relative half-width to reach, above 0 and at most 1. None runs `max_frames`.
    """

    min_frames: int = 256
    max_frames: int = 4096
    precision: float | None = 0.1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checked(f"stop.{name}", value)

    def reason(self, tally: Tally) -> str:
        """Why to stop now, or an empty text."""
        if tally.frames >= self.min_frames and all(self.is_precise(tally, name) for name in tally.names):
            return "precision"
        return "max_frames" if tally.frames >= self.max_frames else ""

    def is_precise(self, tally: Tally, name: str) -> bool:
        if self.precision is None or tally.effective_bad_frames(name) < _MIN_BAD_FRAMES:
            return False
        return tally.ber(name).relative_half_width <= self.precision


def measure(
    source: FrameSource,
    receivers: Receivers,
    stop: StopRule | None = None,
    *,
    tally: Tally | None = None,
    on_progress: Callable[[Tally], object] | None = None,
) -> Tally:
    """Run the receivers on the source's frames until ``stop`` says so, or go on with an earlier ``tally``.

    Each runs as a :class:`FullReceiver`, so it estimates and decodes where the link says so.

    In a torch.distributed group the processes take blocks in turn. Blocks are counted in order and the
    rule is asked after each, so the counts do not depend on the number of processes.

    Args:
        source: The frames.
        receivers: Receivers, or the genie, by name.
        stop: When to end. None is `StopRule()`.
        tally: Earlier counts to go on from.
        on_progress: Called with the counts after each block of frames.

    Examples:
        >>> import ftnwaft as fw
        >>> link = fw.Link(n=64)
        >>> tally = measure(FrameSource(link, snr_db=12), {"mmse": fw.Mmse(link)}, StopRule(precision=0.2))
        >>> tally.stopped, tally.ber("mmse").low < 0.072 < tally.ber("mmse").high
        ('precision', True)
    """
    stop = stop or StopRule()
    tally = tally or new_tally(source, receivers)
    while not tally.stopped:
        number = tally.frames // source.block_size + processes.rank()
        wanted = stop.max_frames - number * source.block_size
        for block in processes.gather(_score_block(source, receivers, number, wanted) if wanted > 0 else None):
            if block is not None and not tally.stopped:
                tally.add(*block)
                tally.stopped = stop.reason(tally)
        if on_progress:
            on_progress(tally)
    return tally


def new_tally(source: FrameSource, receivers: Receivers) -> Tally:
    if source.link.code is not None and any(isinstance(one, Genie) for one in receivers.values()):
        raise InputError("genie bounds the BER of uncoded links only: leave it out with code=ldpc.")
    largest_weight = len(source.fade_powers) / source.fade_powers.count(1)
    rare = {name: one.rare_failure_ber for name, one in receivers.items() if isinstance(one, Receiver)}
    return Tally(list(receivers), source.link.bits_per_frame, largest_weight, rare if largest_weight > 1 else None)


@torch.no_grad()
def _score_block(
    source: FrameSource, receivers: Receivers, number: int, wanted: int
) -> tuple[NDArray[np.float64], NDArray[np.float64], list[int]]:
    frames = source.block(number)[:wanted]
    errors, retried = [], dict.fromkeys(receivers, 0)
    for name, receiver in receivers.items():
        if isinstance(receiver, Genie):
            generator = stream_generator(source.seed, Stream.AUXILIARY, number)
            errors.append(receiver.expected_errors(source.link, frames, generator))
            continue
        full = receiver if isinstance(receiver, FullReceiver) else FullReceiver(receiver)
        detection = full(frames.received, frames.channel, frames.noise_variance)
        if detection.bits.shape != frames.bits.shape or bool(detection.llr.isnan().any()):
            raise InputError(f"The receiver {name} returned NaN, or bits not of shape {list(frames.bits.shape)}.")
        errors.append(count_errors(detection.bits, frames.bits).double())
        retried[name] = full.retried
    return torch.stack(errors).numpy(force=True), frames.weights.numpy(force=True), list(retried.values())

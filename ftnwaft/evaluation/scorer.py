"""Runs receivers on a source's frames, in calls that fit the memory, and counts each frame's errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.evaluation.genie import Genie
from ftnwaft.evaluation.supply import Supply
from ftnwaft.link.link import Frames
from ftnwaft.numerics.randomness import Stream, stream_generator
from ftnwaft.receivers.base import Receiver, count_errors
from ftnwaft.receivers.full import FullReceiver

Receivers = Mapping[str, Receiver | Genie]


class Scores(NamedTuple):
    errors: NDArray[np.float64]  # [receivers, B]
    retried: NDArray[np.float64]  # [receivers, B], 1 for a frame that was detected again
    weights: NDArray[np.float64]  # [B]


class Scorer:
    """``size`` is the most frames in a call. It is halved whenever a GPU's memory runs out."""

    def __init__(self, supply: Supply, receivers: Receivers, size: int) -> None:
        self.supply = supply
        self.source = supply.source
        self.receivers = receivers
        self.size = size

    def __call__(self, frames: range) -> Scores:
        block = self.source.block_size
        parts: list[Scores] = []
        while frames:
            now = frames[: max(1, self.size // block) * block - frames.start % block]
            try:
                parts += self._scores(now)
                frames = frames[len(now) :]
            except torch.OutOfMemoryError:
                if self.size == 1:
                    raise InputError(
                        "One frame does not fit the GPU's memory: lower link.n, or use device=cpu."
                    ) from None
                self.size = max(1, min(self.size, len(now)) // 2)
        return Scores(*(np.concatenate(column, -1) for column in zip(*parts, strict=True)))

    @torch.no_grad()
    def _scores(self, frames: range) -> list[Scores]:
        found = []
        first = frames.start
        for batch in self.supply.batches(frames):
            rows = [
                self._expected(one, batch, first) if isinstance(one, Genie) else self._counted(name, one, batch)
                for name, one in self.receivers.items()
            ]
            errors, retried = torch.stack(rows, 1).numpy(force=True)
            found.append(Scores(errors, retried, batch.weights.numpy(force=True)))
            first += len(batch.bits)
        return found

    def _expected(self, genie: Genie, batch: Frames, first: int) -> Tensor:
        """The genie picks its symbols with a generator for each block."""
        source = self.source
        parts = []
        for start in range(0, len(batch.bits), source.block_size):
            generator = stream_generator(source.seed, Stream.AUXILIARY, (first + start) // source.block_size)
            parts.append(genie.expected_errors(source.link, batch[start : start + source.block_size], generator))
        errors = torch.cat(parts)
        return torch.stack([errors, torch.zeros_like(errors)])

    def _counted(self, name: str, receiver: Receiver, batch: Frames) -> Tensor:
        full = receiver if isinstance(receiver, FullReceiver) else FullReceiver(receiver)
        parts = []
        for start in range(0, len(batch.bits), self.size):
            part = batch[start : start + self.size]
            detection = full(part.received, part.channel, part.noise_variance)
            if detection.bits.shape != part.bits.shape or bool(detection.llr.isnan().any()):
                raise InputError(f"The receiver {name} returned NaN, or bits not of shape {list(part.bits.shape)}.")
            errors = count_errors(detection.bits, part.bits).double()
            retried = full.last_retried.double() if len(full.last_retried) else torch.zeros_like(errors)
            parts.append(torch.stack([errors, retried]))
        return torch.cat(parts, 1)

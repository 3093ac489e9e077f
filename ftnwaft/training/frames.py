"""Training frames, made on the fly. A batch depends on its position alone, so runs resume exactly."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ftnwaft.link.channels.importance import PLAIN, usable_fade_powers
from ftnwaft.link.link import Frames, Link
from ftnwaft.numerics.randomness import Stream, complex_normal, stream_generator, uniform
from ftnwaft.numerics.tensors import moved
from ftnwaft.training.cases import TrainingCase, TrainingLink, in_words

_LINKS_TO_SIZE_BY = 16
_MEAN_PRIOR_LLRS = (0.1, 12.0)  # from a decoder that knows almost nothing to one that is nearly done


class Batch(NamedTuple):
    source: TrainingLink
    frames: Frames
    prior: tuple[Tensor, ...]  # a decoder's LLRs, if it has any


class FrameStream(nn.Module):
    """Batches that take the cases of a run's ``settings`` in turn.

    Low SNRs make most errors and would drown the rest, so a frame's weight rises by ``training.snr_slope`` decades
    for each 10 dB. The importance weight is multiplied in.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()
        training = settings["training"]
        self.cases = [TrainingCase(settings, case) for case in training["cases"] or [{}]]
        self.seed = settings["seed"]
        self.batch_size = training["batch_size"]
        self.snr_slope = training["snr_slope"]
        self.prior_share = training["prior_share"]
        self.fade_powers = tuple(settings["fade_powers"]) if settings["sampling"] == "importance" else PLAIN
        self.examples = [case.draw(stream_generator(self.seed, Stream.AUXILIARY)) for case in self.cases]
        """A link of each case."""
        self.links = nn.ModuleList(example.link for example in self.examples)  # so that they follow the device
        self._validation_links: dict[int, str] = {}
        if self.cases[0].fixed:
            self.fade_powers = tuple(usable_fade_powers(self.examples[0].link.channel, self.fade_powers))

    def batch(self, stream: Stream, index: int, rank: int = 0) -> Batch:
        generator = stream_generator(self.seed, stream, rank, index)
        case = self.cases[(index + rank) % len(self.cases)]
        source = case.draw(generator)
        link = source.link if case.fixed else source.link.to(self.examples[0].link.device)
        low, high = source.snr_db
        snr_db = low + (high - low) * uniform((self.batch_size,), generator)
        frames = link.sample(self.batch_size, snr_db, generator, usable_fade_powers(link.channel, self.fade_powers))
        emphasis = 10 ** (self.snr_slope * (snr_db - high) / 10)
        frames = replace(frames, weights=frames.weights * moved(emphasis / emphasis.mean(), link.device))
        informed = stream == Stream.TRAINING and self.prior_share and uniform((), generator) < self.prior_share
        return Batch(source, frames, (decoder_llrs(frames.bits, generator),) if informed else ())

    def some_links(self) -> Iterator[Link]:
        """Enough of each case's links to size a step by."""
        generator = stream_generator(self.seed, Stream.AUXILIARY)
        for case in self.cases:
            yield from (case.draw(generator).link for _ in range(1 if case.fixed else _LINKS_TO_SIZE_BY))

    def validation_link(self, index: int) -> str:
        """The settings of that validation batch's link, in words."""
        if index not in self._validation_links:
            generator = stream_generator(self.seed, Stream.VALIDATION, 0, index)
            number = index % len(self.cases)
            self._validation_links[index] = f"case {number + 1}: {in_words(self.cases[number].draw(generator).changes)}"
        return self._validation_links[index]


def decoder_llrs(bits: Tensor, generator: torch.Generator) -> Tensor:
    """The usual model of a decoder's output: Gaussian, with a variance of twice its mean, which makes it calibrated."""
    least, most = _MEAN_PRIOR_LLRS
    mean = least * (most / least) ** uniform((len(bits), 1), generator)
    noise = 2 * mean.sqrt() * complex_normal(bits.shape, generator).real
    return moved(mean, bits.device) * (2.0 * bits - 1) + moved(noise, bits.device)

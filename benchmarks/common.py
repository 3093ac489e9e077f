"""What the benchmarks share. With FTNWAFT_TINY=1 each runs at a size that only shows that it still works."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from ftnwaft.experiments.runs.runtime import prepare_torch

S = TypeVar("S", bound=Sequence[Any])

TINY = bool(os.environ.get("FTNWAFT_TINY"))
OUTPUT = Path("outputs")
PLAIN, DEEP_FADES = (1.0,), (1.0, 0.3, 0.1, 0.03)


def scaled(count: int, tiny: int = 4) -> int:
    return min(count, tiny) if TINY else count


def few(cases: S, tiny: int = 1) -> S:
    return cases[:tiny] if TINY else cases  # type: ignore[return-value]


def shown(interval: fw.Interval, form: str = ".3f") -> str:
    return "{:{form}} ({:{form}} … {:{form}})".format(*interval, form=form)


def bootstrap_picks(frames: int, resamples: int) -> NDArray[np.int64]:
    """Rows of frame numbers: first the frames as they are, then each resampling of them."""
    return np.vstack([np.arange(frames), np.random.default_rng(0).integers(frames, size=(scaled(resamples), frames))])


def bootstrap_interval(values: NDArray[np.float64]) -> fw.Interval:
    """The 95% interval of a figure, from its value on each row of :func:`bootstrap_picks`."""
    return fw.Interval(values[0], *np.quantile(values[1:], [0.025, 0.975]))


def compare(
    link: fw.Link,
    snr_db: float,
    receivers: Mapping[str, fw.Receiver],
    frames: int,
    fade_powers: Sequence[float] = DEEP_FADES,
    seed: int = 0,
) -> fw.Tally:
    fused = {name: fw.Fused(receiver) for name, receiver in receivers.items()}
    return fw.measure(
        fw.FrameSource(link, snr_db, seed, fade_powers), fused, fw.StopRule(scaled(frames), scaled(frames))
    )


def some_blocks(source: fw.FrameSource, count: int) -> Iterator[fw.Frames]:
    return (source.block(number)[: scaled(source.block_size)] for number in range(scaled(count, 1)))


def seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """The median, after a warm-up."""
    times = []
    for _ in range(scaled(repeats + 1, 1)):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return median(times[-repeats:])


def detect(receiver: fw.Receiver, frames: fw.Frames) -> fw.Detection:
    found: fw.Detection = receiver(frames.received, frames.channel, frames.noise_variance)
    return found


def rate(receiver: fw.Receiver, frames: fw.Frames, repeats: int = 9) -> float:
    """Frames a second."""
    some = frames[: scaled(len(frames.bits))]
    return len(some.bits) / seconds(lambda: detect(receiver, some), repeats)


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    prepare_torch()
    named = [section for section in sections if section.__name__ in sys.argv[1:]]
    for section in named or sections:
        print(f"\n{section.__name__}", flush=True)
        with torch.no_grad():
            section()

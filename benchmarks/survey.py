"""Checks the receivers on random links, with the channel known: python -m benchmarks.survey --help

1. ep is never worse than mmse.
2. mmse, ep and the wide models are never worse at a higher SNR.
3. A wide model is never worse than its untrained receiver, nor than mmse.

Behind peak reduction or predistortion, pa_ic_mlmp_shaped counts as a wide model too.

It prints a command for each link that breaks a rule, and then exits with 1.
"""

import argparse
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import torch

import ftnwaft as fw
from benchmarks.common import TINY, scaled
from benchmarks.random_links import Overrides, as_words, random_link, shaped_link
from ftnwaft.experiments.runs.runtime import prepare_torch
from ftnwaft.receivers.base import count_errors

FRAMES = 16
TOLERATED_RATIO, TOLERATED_ERRORS = 1.3, 25
UNTRAINED = {"mmse": fw.Mmse, "pa_ic_mlmp": fw.PaIcMlmp, "ep": fw.Ep}
MODELS = ("pa_ic_mlmp_wide", "ep_wide")
MODELS_BEHIND_STAGES = (*MODELS, "pa_ic_mlmp_shaped")
RIVALS = {
    "mmse": (),
    "ep": ("mmse",),
    "ep_wide": ("ep", "mmse"),
    "pa_ic_mlmp_wide": ("pa_ic_mlmp", "mmse"),
    "pa_ic_mlmp_shaped": ("pa_ic_mlmp", "mmse"),
}
"""The receivers that the rules are about, each with those that it must not be worse than."""

Errors = Mapping[str, Mapping[int, int]]
"""Wrong bits, by receiver and SNR."""


class Breach(NamedTuple):
    receiver: str
    rival: str  # the receiver itself, where a lower SNR did better
    words: str


def is_worse(errors: int, than: int) -> bool:
    return errors > TOLERATED_RATIO * than + TOLERATED_ERRORS


def breaches(errors: Errors) -> Iterator[Breach]:
    for name, own in errors.items():
        if name not in RIVALS:
            continue
        for rival in RIVALS[name]:
            for snr_db, theirs in errors[rival].items():
                if is_worse(own[snr_db], theirs):
                    yield Breach(name, rival, f"{name} has {own[snr_db]} errors at {snr_db} dB, and {rival} {theirs}")
        for low, high in combinations(sorted(own), 2):
            if is_worse(own[high], own[low]):
                yield Breach(name, name, f"{name} has {own[high]} errors at {high} dB, and {own[low]} at {low} dB")


@torch.no_grad()
def bit_errors(link: fw.Link, snrs_db: Sequence[int], seed: int) -> Errors:
    """On the first frames that ``evaluate`` would draw, in plain torch."""
    receivers: dict[str, fw.Receiver] = {name: kind(link) for name, kind in UNTRAINED.items()}
    with warnings.catch_warnings(action="ignore"):  # the draw reaches beyond the links that they were trained on
        receivers |= {name: fw.load_receiver(name, link) for name in (MODELS_BEHIND_STAGES if link.stages else MODELS)}
    errors: dict[str, dict[int, int]] = {name: {} for name in receivers}
    for snr_db, frames in zip(snrs_db, first_frames(link, snrs_db, seed), strict=True):
        for name, receiver in receivers.items():
            found = receiver(frames.received, frames.channel, frames.noise_variance)
            errors[name][snr_db] = int(count_errors(found.bits, frames.bits).sum())
    return errors


def first_frames(link: fw.Link, snrs_db: Sequence[int], seed: int) -> Iterator[fw.Frames]:
    """A source draws hundreds of frames at once, so that is done for one SNR, and its noise scaled for the others."""
    noisiest = fw.FrameSource(link, min(snrs_db), seed).block(0)[: scaled(FRAMES, 1)]
    signal = link.propagate(noisiest.symbols, noisiest.paths)
    for snr_db in snrs_db:
        share = 10 ** ((min(snrs_db) - snr_db) / 10)
        received = signal + share**0.5 * (noisiest.received - signal)
        yield replace(noisiest, received=received, noise_variance=share * noisiest.noise_variance)


def command(overrides: Overrides, receiver: str) -> str:
    """It measures that receiver and its rivals on the survey's frames."""
    model = ["--checkpoint", receiver] if receiver not in UNTRAINED else []
    names = [*RIVALS[receiver], "learned" if model else receiver]
    words = [f"receivers=[{','.join(names)}]", f"stop.max_frames={FRAMES}", "fused=false"]
    return shlex.join(["ftnwaft", "evaluate", *model, *as_words(overrides), *words])


def main(arguments: Sequence[str]) -> int:
    """The number of links that break a rule."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--links", type=int, default=scaled(200, 1))
    parser.add_argument("--fitted", type=Path, nargs="+", default=[], metavar="FILE", help="from ftnwaft fit-pa")
    parser.add_argument("--shaped", action="store_true", help="behind peak reduction and predistortion")
    options = parser.parse_args(arguments)
    draw = shaped_link if options.shaped else random_link
    prepare_torch()
    failed, by_pair = 0, Counter[tuple[str, str]]()
    for number in range(options.links):
        overrides, link = draw(options.seed, number, options.fitted)
        found = list(breaches(bit_errors(link, overrides["snr_db"], overrides["seed"])))
        failed += bool(found)
        by_pair.update({(one.receiver, one.rival) for one in found})
        for one in found:
            print(f"Link {number}: {one.words}")
        for receiver in dict.fromkeys(one.receiver for one in found):
            print(f"  {command(overrides, receiver)}", flush=True)
    print(f"{failed} of {options.links} links break a rule.")
    for (receiver, rival), links in sorted(by_pair.items()):
        print(f"  {receiver} is worse than {'at a lower SNR' if rival == receiver else rival} on {links}")
    return failed


if __name__ == "__main__" and main(sys.argv[1:]) and not TINY:
    sys.exit(1)

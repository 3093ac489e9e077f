"""Checks estimation on random links, at 30 dB (4-QAM) or 38 dB (16-QAM): python -m benchmarks.estimation_survey --help

A frame is lost when over 5% of its bits are wrong.

1. No receiver loses more frames than ep does when it knows the channel and the amplifier.
2. A shipped blind model is never worse than its untrained receiver, in the sense of benchmarks.survey.

It prints the settings of each link that breaks a rule, and whether that link brings a warning.
"""

import argparse
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

import ftnwaft as fw
from benchmarks.common import scaled
from benchmarks.random_links import UNKNOWN, Overrides, as_words, estimated_link, link_of
from benchmarks.survey import UNTRAINED, first_frames, is_worse
from ftnwaft.experiments.runs.runtime import prepare_torch
from ftnwaft.receivers.base import count_errors

LOST_ABOVE = 0.05
RIVAL = {"ep_blind": "ep", "pa_ic_mlmp_blind": "pa_ic_mlmp"}


@torch.no_grad()
def frame_errors(overrides: Overrides, models: Sequence[str]) -> tuple[dict[str, Tensor], int]:
    """Each receiver's wrong bits in each of the same frames, and the bits in a frame. ``known`` is the reference."""
    link, told = link_of(overrides), link_of(overrides | {"receiver_amplifier": "same"})
    frames = next(first_frames(told, overrides["snr_db"], overrides["seed"]))
    receivers: dict[str, fw.Receiver] = {"known": fw.Ep(told)}
    untrained = ["ep", *(RIVAL[name] for name in models if name in RIVAL)]
    receivers |= {name: fw.FullReceiver(UNTRAINED[name](link)) for name in untrained}
    with warnings.catch_warnings(action="ignore"):
        link_without_retries = link_of(overrides | {"csi.retries": 0}) if link.csi else link
        receivers |= {name: fw.FullReceiver(fw.load_receiver(name, link_without_retries)) for name in models}
    found = {name: one(frames.received, frames.channel, frames.noise_variance) for name, one in receivers.items()}
    return {name: count_errors(one.bits, frames.bits) for name, one in found.items()}, link.bits_per_frame


def breaches(errors: dict[str, Tensor], bits: int) -> dict[str, str]:
    """The figures behind each rule that is broken."""
    lost = {name: int((counts > LOST_ABOVE * bits).sum()) for name, counts in errors.items()}
    total = {name: int(counts.sum()) for name, counts in errors.items()}
    found = {f"{name} loses more": f"{lost[name]} for {lost['known']}" for name in lost if lost[name] > lost["known"]}
    for model, rival in RIVAL.items():
        if model in total and is_worse(total[model], total[rival]):
            found[f"{model} is worse than {rival}"] = f"{total[model]} errors for {total[rival]}"
    return found


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--links", type=int, default=scaled(100, 1))
    parser.add_argument("--unknown", nargs="+", choices=list(UNKNOWN), default=list(UNKNOWN))
    parser.add_argument("--models", nargs="*", default=["ep_blind"], metavar="CHECKPOINT")
    parser.add_argument("--shaped", action="store_true", help="behind peak reduction and predistortion")
    options = parser.parse_args(arguments)
    prepare_torch()
    counts = Counter[tuple[str, str]]()
    for number in range(options.links):
        overrides, warns = estimated_link(options.seed, number, options.unknown, options.shaped)
        found = breaches(*frame_errors(overrides, options.models))
        link = link_of(overrides)
        kind = ("pilot symbols" if link.modulator.pilot_layout else "superimposed") if link.csi else "channel known"
        counts.update((f"{kind}, {'warned' if warns else 'no warning'}", rule) for rule in ("", *found))
        if found:
            print(f"Link {number}{' (warned)' * warns}: {found}\n  {shlex.join(as_words(overrides))}", flush=True)
    for (group, rule), links in sorted(counts.items()):
        print(f"  {rule} on {links}" if rule else f"{group}: {links} links")


if __name__ == "__main__":
    main(sys.argv[1:])

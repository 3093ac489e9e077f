"""The figures of docs/performance.md: python -m benchmarks.speed [SECTION …] [--against CLONE]

`--against` names a clone of another release, which `receivers` and `training_and_commands` run in turn with this.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

import ftnwaft as fw
from benchmarks.common import TINY, detect, few, rate, run_sections, scaled, seconds
from benchmarks.peer import dense_inputs, sionna_ep, sionna_lmmse

Key = TypeVar("Key")

SNR_DB, PEER_BATCH = 20, scaled(4, 1)
N = scaled(512, 64)
PARSER = argparse.ArgumentParser(description=__doc__)
PARSER.add_argument("sections", nargs="*")
PARSER.add_argument("--against", type=Path)
OPTIONS = PARSER.parse_args() if __name__ == "__main__" else PARSER.parse_args([])
CLONES = [Path(__file__).resolve().parent.parent, *([OPTIONS.against.resolve()] if OPTIONS.against else [])]

# It runs in either release, and prints training steps a second and frames made a second.
_RATES = """
import time, ftnwaft as fw, ftnwaft.cli
from ftnwaft.training.module import ReceiverTraining
times, step = [], ReceiverTraining.training_step
ReceiverTraining.training_step = lambda *arguments: times.append(time.perf_counter()) or step(*arguments)
ftnwaft.cli.main()
source, blocks = fw.FrameSource(fw.Link(), 20), [time.perf_counter()]
blocks += [source.block(0) and time.perf_counter() for _ in times * 3]
gaps = [sorted(b - a for a, b in zip(one, one[1:])) for one in (times, blocks)]
print(*(count / one[len(one) // 2] for count, one in zip((1, source.block_size), gaps)))
"""
# It runs in either release too, and prints frames a second, fused and in plain torch.
_RECEIVER_RATES = """
import sys, torch, ftnwaft as fw
from benchmarks.common import prepare_torch, rate
prepare_torch()
link = fw.Link(n=int(sys.argv[1]))
frames = fw.FrameSource(link, float(sys.argv[2])).block(0)
receivers = [getattr(fw, name)(link) if hasattr(fw, name) else fw.load_receiver(name, link) for name in sys.argv[3:]]
with torch.no_grad():
    print(*(rate(one, frames) for receiver in receivers for one in (fw.Fused(receiver), receiver)))
"""


def say(measure: str, result: str) -> None:
    print(f"| {measure} | {result} |", flush=True)


def best_of_turns(rates: Mapping[Key, Callable[[], Any]]) -> dict[Key, Any]:
    """Each rate at its best in three turns. Others may share the machine, and a slow minute must not pick a winner."""
    turns = [[measure() for measure in rates.values()] for _ in range(scaled(3, 1))]
    return dict(zip(rates, np.max(turns, 0), strict=True))


def peer_rate(detector: Callable[..., torch.Tensor], link: fw.Link, frames: fw.Frames) -> float:
    """Frames a second, without the time to form the matrices."""
    return PEER_BATCH / seconds(partial(detector, *dense_inputs(link, frames[:PEER_BATCH])), 5)


def peer_bits(detector: Callable[..., torch.Tensor], link: fw.Link, frames: fw.Frames) -> torch.Tensor:
    batches = (frames[start : start + PEER_BATCH] for start in range(0, len(frames.bits), PEER_BATCH))
    return torch.cat([detector(*dense_inputs(link, batch)).flatten(1) for batch in batches])


def detectors() -> None:
    """Frames a second, fused and in plain torch."""
    link = fw.Link(n=N)
    frames = link.sample(128, SNR_DB, torch.Generator().manual_seed(0))
    shared = fw.FrameSource(link, SNR_DB).block(0)[: scaled(32, 2)]
    kinds = {"mmse": fw.Mmse, "mp": fw.Mp, "pa_ic_mlmp": fw.PaIcMlmp, "ep": fw.Ep}
    peers = {"LMMSE": (sionna_lmmse(link), fw.Mmse(link)), "EP": (sionna_ep(link), fw.Ep(link))}
    rates = {}
    for name, kind in kinds.items():
        receiver = kind(link)
        rates[name, "fused"] = partial(rate, fw.Fused(receiver), frames, 5)
        rates[name, "plain"] = partial(rate, receiver, frames, 5)
    rates |= {(name, "peer"): partial(peer_rate, peer, link, shared) for name, (peer, _) in peers.items()}
    best = best_of_turns(rates)
    for name in kinds:
        say(f"`{name}`", f"{best[name, 'fused']:,.0f} | {best[name, 'plain']:,.0f}")
    for name, (peer, ours) in peers.items():
        decisions = peer_bits(peer, link, shared), detect(fw.Fused(ours), shared).bits
        theirs, own = (int((bits != shared.bits).sum()) for bits in decisions)
        say(f"Sionna's {name}", f"| {best[name, 'peer']:.1f}, with {theirs} bit errors against our {own}")


def compiled() -> None:
    """`compile=true` over plain torch, once it has compiled."""
    link = fw.Link(n=N)
    frames = link.sample(128, SNR_DB, torch.Generator().manual_seed(0))
    for kind in few((fw.PaIcMlmp, fw.Ep)):
        receiver = kind(link, layers=scaled(kind(link).layers, 2))
        plain, start = rate(receiver, frames, 5), time.perf_counter()
        receiver.compile_layers(backend="eager" if TINY else "inductor")
        faster = rate(receiver, frames, 5)
        say(kind.__name__, f"{faster / plain:.2f} times the rate, after {time.perf_counter() - start:.0f} s")


def growth() -> None:
    """The fused path's cost with N, the taps and the antennas."""

    def milliseconds(receivers: Mapping[Key, fw.Receiver]) -> dict[Key, float]:
        rates = {
            key: partial(rate, fw.Fused(one), fw.FrameSource(one.link, SNR_DB).block(0)[:32], 5)
            for key, one in receivers.items()
        }
        return {key: 1e3 / best for key, best in best_of_turns(rates).items()}

    short, long = 512, scaled(8192, 512)
    a_frame = milliseconds({n: fw.PaIcMlmp(fw.Link(n=n)) for n in (short, long)})
    say("Time a symbol at N = 8,192 over that at 512", f"{(a_frame[long] / long) / (a_frame[short] / short):.1f}")
    spread = (fw.Link(channel=fw.TdlChannel(delay_spread_ns=spread_ns)) for spread_ns in few((300, 900, 2100)))
    links = {f"{link.channel.max_delay + 17} taps": link for link in spread}
    links |= {f"{antennas} antennas": fw.Link(antennas=antennas) for antennas in few((1, 2, 4, 8))}
    all_steps = {name: fw.Ep(link, cg_steps=10, cg_tolerance=1e-9, early_stop=False) for name, link in links.items()}
    for name, taken in milliseconds(all_steps).items():
        say(f"`ep` with {name}", f"{taken:.1f} ms a frame")


def python(clone: Path, *words: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(clone), "PYTHONDONTWRITEBYTECODE": ""}
        return subprocess.check_output([sys.executable, *words], cwd=folder, env=environment, text=True)


def receivers() -> None:
    """Frames a second, fused and in plain torch: in this release, and in the one that `--against` names."""
    names = few(("Mmse", "Mp", "PaIcMlmp", "Ep", "pa_ic_mlmp_wide", "ep_wide"))

    def rates(clone: Path) -> list[float]:
        return [float(word) for word in python(clone, "-c", _RECEIVER_RATES, str(N), str(SNR_DB), *names).split()]

    found = best_of_turns({column: partial(rates, clone) for column, clone in enumerate(CLONES)})
    for name, row in zip(names, np.hstack([one.reshape(-1, 2) for one in found.values()]), strict=True):
        say(f"`{name}`", " | ".join(f"{one:,.0f}" for one in row))


def training_and_commands() -> None:
    """In this release, and in the one that `--against` names."""
    training = ["train", f"trainer.max_steps={scaled(10, 2)}", "training.validation_frames=1", f"link.n={N}"]
    training += ["device=cpu", "trainer.enable_progress_bar=false"]

    def rates(clone: Path, receiver: str) -> list[float]:
        return [float(word) for word in python(clone, "-c", _RATES, *training, f"receiver={receiver}").split()[-2:]]

    for name in few(("pa_ic_mlmp", "ep")):
        found = best_of_turns({column: partial(rates, clone, name) for column, clone in enumerate(CLONES)}).values()
        say(f"Training steps a second, `{name}`", " | ".join(f"{steps:.2f}" for steps, _ in found))
        say("Frames made a second", " | ".join(f"{made:,.0f}" for _, made in found))
    tiny = ["-m", "ftnwaft", "evaluate", "link.n=32", "snr_db=10", "stop.max_frames=8", "device=cpu"]
    commands = {"`evaluate --help`": [*tiny[:3], "--help"], "Importing torch": ["-c", "import torch"]}
    commands["A tiny `evaluate`"] = tiny
    runs = {name: [partial(python, clone, *words) for clone in CLONES] for name, words in few([*commands.items()])}
    turns = [[[seconds(run, 1) for run in row] for row in runs.values()] for _ in range(scaled(5, 1))]
    for name, times in zip(runs, np.median(turns, 0), strict=True):
        say(f"{name}, seconds", " | ".join(f"{one:.1f}" for one in times))


if __name__ == "__main__":
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    run_sections(detectors, receivers, growth, training_and_commands, compiled)

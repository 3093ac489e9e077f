"""The figures of docs/performance.md: python -m benchmarks.speed [SECTION …] [--device cuda] [--against CLONE]

`--against` names a clone of another release, which `training_and_commands` then runs in turn with this one.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch

import ftnwaft as fw
from benchmarks.common import TINY, detect, few, rate, run_sections, scaled, seconds
from benchmarks.peer import dense_inputs, sionna_ep, sionna_lmmse

SNR_DB, PEER_BATCH = 20, scaled(4, 1)
N = scaled(512, 64)
PARSER = argparse.ArgumentParser(description=__doc__)
PARSER.add_argument("sections", nargs="*")
PARSER.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
PARSER.add_argument("--against", type=Path)
OPTIONS = PARSER.parse_args() if __name__ == "__main__" else PARSER.parse_args([])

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


def say(measure: str, result: str) -> None:
    print(f"| {measure} | {result} |", flush=True)


def run_peer(detector: Callable[..., torch.Tensor], link: fw.Link, frames: fw.Frames) -> tuple[float, torch.Tensor]:
    """Frames a second, without the time to form the matrices, and the decisions."""
    times, decisions = [], []
    for start in range(0, len(frames.bits), PEER_BATCH):
        inputs = dense_inputs(link, frames[start : start + PEER_BATCH])
        began = time.perf_counter()
        decisions.append(detector(*inputs).flatten(1))
        times.append(time.perf_counter() - began)
    return PEER_BATCH / median(times[1:]), torch.cat(decisions)


def detectors() -> None:
    """Frames a second, fused and in plain torch. On a GPU both are plain torch, on a larger batch."""
    link = fw.Link(n=N).to(OPTIONS.device)
    frames = link.sample(128 if OPTIONS.device == "cpu" else 4096, SNR_DB, torch.Generator().manual_seed(0))
    for name, kind in (("mmse", fw.Mmse), ("mp", fw.Mp), ("pa_ic_mlmp", fw.PaIcMlmp), ("ep", fw.Ep)):
        receiver = kind(link).to(link.device)
        say(f"`{name}`", f"{rate(fw.Fused(receiver), frames):,.0f} | {rate(receiver, frames, 5):,.0f}")
    link = fw.Link(n=N)
    shared = fw.FrameSource(link, SNR_DB).block(0)[: scaled(32, 2)]
    for name, peer, ours in (("LMMSE", sionna_lmmse(link), fw.Mmse(link)), ("EP", sionna_ep(link), fw.Ep(link))):
        speed, bits = run_peer(peer, link, shared)
        errors = (int((one != shared.bits).sum()) for one in (bits, detect(fw.Fused(ours), shared).bits))
        say(f"Sionna's {name}, on the CPU", "| {:.1f}, with {} bit errors against our {}".format(speed, *errors))


def compiled() -> None:
    """`compile=true` over plain torch, once it has compiled."""
    link = fw.Link(n=N).to(OPTIONS.device)
    frames = link.sample(128, SNR_DB, torch.Generator().manual_seed(0))
    for kind in few((fw.PaIcMlmp, fw.Ep)):
        receiver = kind(link, layers=scaled(kind(link).layers, 2)).to(link.device)
        plain, start = rate(receiver, frames, 5), time.perf_counter()
        receiver.compile_layers(backend="eager" if TINY else "inductor")
        faster = rate(receiver, frames, 5)
        say(kind.__name__, f"{faster / plain:.2f} times the rate, after {time.perf_counter() - start:.0f} s")


def growth() -> None:
    """The fused path's cost with N, the taps and the antennas."""

    def milliseconds(receiver: fw.Receiver) -> float:
        return 1e3 / rate(fw.Fused(receiver), fw.FrameSource(receiver.link, SNR_DB).block(0)[:32], 5)

    short, long = (milliseconds(fw.PaIcMlmp(fw.Link(n=n))) / n for n in (512, scaled(8192, 512)))
    say("Time a symbol at N = 8,192 over that at 512", f"{long / short:.1f}")
    all_steps = partial(fw.Ep, cg_steps=10, cg_tolerance=1e-9, early_stop=False)
    for spread_ns in few((300, 900, 2100)):
        link = fw.Link(channel=fw.TdlChannel(delay_spread_ns=spread_ns))
        say(f"`ep` with {link.channel.max_delay + 17} taps", f"{milliseconds(all_steps(link)):.1f} ms a frame")
    for antennas in few((1, 2, 4, 8)):
        say(f"`ep` with {antennas} antennas", f"{milliseconds(all_steps(fw.Link(antennas=antennas))):.1f} ms a frame")


def training_and_commands() -> None:
    """In this release, and in the one that `--against` names."""
    clones = [Path(fw.__file__).parent.parent, *([OPTIONS.against.resolve()] if OPTIONS.against else [])]

    def python(clone: Path, *words: str) -> str:
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"PYTHONPATH": str(clone), "PYTHONDONTWRITEBYTECODE": ""}
            return subprocess.check_output([sys.executable, *words], cwd=folder, env=environment, text=True)

    training = ["train", f"trainer.max_steps={scaled(10, 2)}", "training.validation_frames=1", f"link.n={N}"]
    training += [f"trainer.accelerator={OPTIONS.device}", "trainer.enable_progress_bar=false"]
    for name in few(("pa_ic_mlmp", "ep")):
        words = "-c", _RATES, *training, f"receiver={name}"
        rounds = [[python(clone, *words).split()[-2:] for clone in clones] for _ in range(scaled(3, 1))]
        found = np.array(rounds, float).max(0)  # the best of three turns, since others may share the machine
        say(f"Training steps a second, `{name}`", " | ".join(f"{float(steps):.2f}" for steps, _ in found))
        say("Frames made a second", " | ".join(f"{float(made):,.0f}" for _, made in found))
    tiny = ["-m", "ftnwaft", "evaluate", "link.n=32", "snr_db=10", "stop.max_frames=8"]
    commands = {"`evaluate --help`": [*tiny[:3], "--help"], "Importing torch": ["-c", "import torch"]}
    commands["A tiny `evaluate`"] = tiny
    runs = {name: [partial(python, clone, *words) for clone in clones] for name, words in few([*commands.items()])}
    turns = [[[seconds(run, 1) for run in row] for row in runs.values()] for _ in range(scaled(5, 1))]
    for name, times in zip(runs, np.median(turns, 0), strict=True):
        say(f"{name}, seconds", " | ".join(f"{one:.1f}" for one in times))


if __name__ == "__main__":
    if OPTIONS.device == "cuda" and not torch.cuda.is_available():
        PARSER.error("--device cuda, but torch finds no GPU.")
    where = torch.cuda.get_device_name() if OPTIONS.device == "cuda" else f"{torch.get_num_threads()} threads"
    print(f"{platform.machine()}, {where}, torch {torch.__version__}")
    run_sections(detectors, growth, training_and_commands, compiled)

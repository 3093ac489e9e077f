"""The figures of docs/amplifiers.md: python -m benchmarks.amplifier DATASETS

DATASETS is the folder of OpenDPD that holds APA_200MHz and DPA_200MHz.
"""

import itertools
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import ftnwaft as fw
from benchmarks.common import DEEP_FADES, compare, few, run_sections, scaled, shown
from ftnwaft.cli import main as command
from ftnwaft.evaluation.back_off import least_ibo


def pair(folder: Path, part: str) -> tuple[Any, Any]:
    return fw.read_iq(folder / f"{part}_input.csv"), fw.read_iq(folder / f"{part}_output.csv")


def cost_of_fitting() -> None:
    for samples in few((scaled(250_000, 3000), 1_000_000)):
        x = np.random.default_rng(0).standard_normal(2 * samples).view(complex) / 5
        start = time.perf_counter()
        fw.fit_amplifier(x, x - 0.2 * x * abs(x) ** 2 + 0.05 * np.roll(x, 1))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{samples:,} samples: {time.perf_counter() - start:.1f} s; the process peaked at {peak:.2f} GB")


def what_the_receiver_knows() -> None:
    if (datasets := next((Path(word) for word in sys.argv[1:] if Path(word).is_dir()), None)) is None:
        print("Left out: name the folder DATASETS.")
        return
    for name in ("DPA_200MHz", "APA_200MHz"):
        train, test = pair(datasets / name, "train"), pair(datasets / name, "test")
        fit = fw.fit_amplifier(*train, test=test)
        print(f"{name}: NMSE {fit.nmse_db:.2f} dB")
    small = fw.fit_amplifier(*train, test=test, order=3, memory=4, lead=2, cross=0)
    print(f"The smaller fit: {len(small.amplifier.terms)} terms, NMSE {small.nmse_db:.2f} dB")
    assumed = {"the fit": None, "the smaller fit": small.amplifier, "Rapp": fw.RappAmplifier()}
    compare_assumptions(fit.amplifier, assumed)


def compare_assumptions(amplifier: fw.Amplifier, assumed: dict[str, Any]) -> None:
    links = {
        name: fw.Link(qam=16, ibo_db=8, amplifier=amplifier, receiver_amplifier=model)
        for name, model in assumed.items()
    }
    receivers: dict[str, fw.Receiver] = {name: fw.Ep(link) for name, link in links.items()}
    receivers["mmse"] = fw.Mmse(links["the fit"])
    tally = compare(links["the fit"], 38, receivers, 4096)
    for name in receivers:
        ratio = shown(tally.ratio(name, "the fit"), ".3g")
        print(f"| {links['the fit'].pulses.oversampling} | {name} | {shown(tally.ber(name), '.2e')} | {ratio} |")


def learned_against_grid() -> None:
    """The best of the grid is picked on one set of frames, and compared with the learned point on another."""
    words = ["receiver=ep", "receiver.layers=4", "receiver.cg_steps=8", "link.n=256", "link.ibo_db=8"]
    words += ["waveform.learn=[alpha,ibo_db]", "waveform.min_aclr_db=30", "training.snr_db=[18,22]"]
    words += [f"trainer.max_steps={scaled(200, 1)}", f"training.validation_frames={scaled(1024)}"]
    words += ["training.half_life=80", "trainer.enable_progress_bar=false"]
    with tempfile.TemporaryDirectory() as folder, torch.enable_grad():
        command(["train", *words, f"out={folder}"])
        learned = fw.load_receiver(Path(folder) / "best.ckpt")

    def ber(link: fw.Link, seed: int, frames: int) -> fw.Interval:
        return compare(link, 20, {"": learned.on(link)}, frames, DEEP_FADES, seed).ber("")

    grid = []
    for alpha, extra_db in few(list(itertools.product((0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1), (0, 1))), 2):
        least = float(least_ibo(fw.Link(n=256, alpha=alpha), 30, "ACLR", "adjacent"))
        grid.append(fw.Link(n=256, alpha=alpha, ibo_db=least + extra_db))
    best = min(grid, key=lambda link: ber(link, 1, 4096).value)
    for name, link in (("learned", learned.link), ("best of the grid", best), ("AFDM", grid[-2])):
        setting = f"{link.waft.alpha:.2f} | {link.ibo_db:.2f} | {fw.measure_emissions(link).adjacent_aclr_db:.2f}"
        print(f"| {name} | {setting} | {shown(ber(link, 0, 16384), '.2e')} |")


if __name__ == "__main__":
    run_sections(cost_of_fitting, what_the_receiver_knows, learned_against_grid)

"""Coded goodput of FTN-WAFT and Nyquist AFDM at equal bandwidth, amplifier, ACLR and noise density.

python -m benchmarks.goodput DIR

Each waveform picks its QAM order and code rate at each SNR on tuning frames, and is then measured on others.
All waveforms meet the same channels and the same noise.
"""

import math
import sys
from functools import cache
from pathlib import Path

import numpy as np
import torch

import ftnwaft as fw
from ftnwaft.evaluation.emissions import least_ibo
from ftnwaft.evaluation.intervals import UNKNOWN, proportion_interval, ratio_interval
from ftnwaft.evaluation.plots import plot_curves
from ftnwaft.evaluation.report import columns
from ftnwaft.formats.tables import write_table

WAVEFORMS = (1.0, 0.9, 0.8)  # alpha = xi
SNRS_DB = (12, 18, 24, 30, 36, 42)
RATES = (0.25, 0.33, 0.4, 0.48, 0.56, 0.64, 0.72, 0.8, 0.87, 0.94)
ACLR_DB, SPAN, ITERATIONS = 30, 16, 3
BATCH, TUNING_SEEDS, MEASURING_SEEDS = 128, (0, 1), range(2, 10)


@cache
def back_off(xi: float, qam: int) -> float:
    return float(least_ibo(fw.Link(alpha=xi, xi=xi, qam=qam, span=SPAN), ACLR_DB, "ACLR"))


def delivered(xi: float, qam: int, rate: float, snr_db: float, seeds, iterations: int = ITERATIONS):
    """Whether each frame arrived whole, and what one that does is worth in bit/s/Hz."""
    waveform = {"alpha": xi, "xi": xi, "qam": qam, "span": SPAN, "ibo_db": back_off(xi, qam)}
    link = fw.Link(**waveform, code=fw.LdpcCode(rate, iterations), snr_reference="density")
    receiver, whole = fw.FullReceiver(fw.Fused(fw.Ep(link))), []
    for seed in seeds:
        bits = torch.randint(2, (BATCH, link.bits_per_frame), generator=torch.Generator().manual_seed(100 + seed))
        frames = link(bits, snr_db, torch.Generator().manual_seed(seed))
        whole.append((receiver(frames.received, frames.channel, frames.noise_variance).bits == bits).all(-1))
    symbols = link.n + link.guard.prefix + link.guard.suffix
    return torch.cat(whole).numpy(), link.bits_per_frame / (symbols * xi * (1 + link.pulses.rolloff))


def best_setting(xi: float, snr_db: float, iterations: int = ITERATIONS) -> tuple[int, float]:
    """Climb along the rates for each order that could win, starting from a rough guess of the bits a symbol."""

    @cache
    def goodput(qam: int, step: int) -> float:
        if not 0 <= step < len(RATES):
            return -1.0
        whole, worth = delivered(xi, qam, RATES[step], snr_db, TUNING_SEEDS, iterations)
        return whole.mean() * worth

    guess, tops = min(7.5, xi * math.log2(1 + 10 ** ((snr_db - 11) / 10))), []
    for qam in (4, 16, 64, 256):
        if 0.22 <= (rate := guess / math.log2(qam)) <= 1.1:
            step = int(np.abs(np.array(RATES) - rate).argmin())
            while (better := max((step, step - 1, step + 1), key=lambda s: goodput(qam, s))) != step:
                step = better
            tops.append((qam, step))
    qam, step = max(tops, key=lambda top: goodput(*top))
    return qam, RATES[step]


def paired(a: np.ndarray, b: np.ndarray) -> fw.Interval:
    return ratio_interval((a.sum(), b.sum()), (a @ a, b @ b), a @ b)


def gain_of_iterating(xi: float, snr_db: float, iterated: np.ndarray) -> fw.Interval:
    """Against a single pass at its own best order and rate; for the paper's waveform only."""
    if xi != 0.9:
        return UNKNOWN
    whole, worth = delivered(xi, *best_setting(xi, snr_db, 1), snr_db, MEASURING_SEEDS, 1)
    return paired(iterated, whole * worth)


def main(folder: Path) -> None:
    rows = []
    for snr_db in SNRS_DB:
        for xi in WAVEFORMS:
            qam, rate = best_setting(xi, snr_db)
            whole, worth = delivered(xi, qam, rate, snr_db, MEASURING_SEEDS)
            if xi == 1:
                nyquist = whole * worth
            share = proportion_interval(int(whole.sum()), len(whole))
            row = {"case": f"alpha={xi:g} xi={xi:g}", "snr_db": snr_db, "snr_reference": "density", "qam": qam}
            row |= {"code_rate": rate, "ibo_db": back_off(xi, qam), "frames": len(whole)}
            row |= columns("goodput", fw.Interval(*(worth * part for part in share)))
            row |= columns("over_nyquist", paired(whole * worth, nyquist))
            rows.append(row | columns("over_one_pass", gain_of_iterating(xi, snr_db, whole * worth)))
            print(*(f"{value:.4g}" if isinstance(value, float) else value for value in rows[-1].values()), flush=True)
    write_table(folder / "goodput.csv", rows)
    plot_curves(rows, "snr_db", "goodput", folder / "goodput")


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    with torch.no_grad():
        main(Path(sys.argv[1]))

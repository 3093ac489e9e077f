"""The SNR that ep needs for a BER of 1e-2 with each waveform's pilot symbols: python -m benchmarks.pilots

TDL-C at 500 km/h, ξ = 1, 16-QAM and the paper's amplifier. All estimators get the same frames, without retries.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from benchmarks.common import bootstrap_interval, bootstrap_picks, few, run_sections, scaled, shown

SEED, FRAMES, TARGET = 4, 96, 1e-2
SNRS_DB = range(22, 50, 3)
ESTIMATORS = {"known": None, "ours": fw.EstimatedCsi(retries=0), "textbook": fw.EstimatedCsi(estimator="textbook")}
MODULATORS = {
    "OFDM, 1 symbol": fw.Ofdm(512),
    "OFDM, 4 symbols": fw.Ofdm(512, 4),
    "DFT-s-OFDM, 8 symbols": fw.DftSpreadOfdm(512, 8),
    "OTFS": fw.Otfs(512),
    "AFDM": fw.Afdm(512),
}


def needed_snrs(link: fw.Link, picks: NDArray[np.int64]) -> NDArray[np.float64]:
    """For each row of ``picks``, interpolated on a logarithmic BER; infinite where the BER stays above the target."""
    needed, above = np.full(len(picks), math.inf), None
    for snr_db in few(list(SNRS_DB), 2):
        frames = link.sample(picks.shape[1], snr_db, torch.Generator().manual_seed(SEED))
        found = fw.FullReceiver(fw.Ep(link))(frames.received, frames.channel, frames.noise_variance)
        excess = np.log((found.bits != frames.bits).double().mean(-1).numpy()[picks].mean(1) / TARGET + 1e-3)
        crossed = np.isinf(needed) & (excess < 0)
        before, now = math.nan if above is None else above[crossed], excess[crossed]
        needed[crossed] = snr_db + SNRS_DB.step * now / (before - now)
        above = excess
        if not np.isinf(needed).any():
            break
    return needed


def against_the_textbook() -> None:
    picks = bootstrap_picks(scaled(FRAMES, 1), 2000)
    print("| Waveform | Pilots |", *(f"{name} |" for name in ESTIMATORS), "gain |")
    for name, modulator in few(list(MODULATORS.items())):
        settings: dict[str, Any] = {"qam": 16, "xi": 1, "channel": fw.TdlChannel(), "modulator": modulator}
        links = {key: fw.Link(**settings, pilot="textbook", csi=csi) for key, csi in ESTIMATORS.items()}
        # What never reaches the target counts as the highest SNR that was tried.
        needed = {key: np.minimum(needed_snrs(link, picks), SNRS_DB[-1]) for key, link in links.items()}
        columns = (
            shown(bootstrap_interval(one), ".1f") for one in (*needed.values(), needed["textbook"] - needed["ours"])
        )
        print(f"| {name} | {links['known'].pilot_power:.0%} |", *(f"{one} |" for one in columns), flush=True)


if __name__ == "__main__":
    run_sections(against_the_textbook)

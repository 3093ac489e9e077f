"""What peak reduction and predistortion gain: python -m benchmarks.shaping [DATASETS] [SECTION ...]

DATASETS is OpenDPD's folder of that name.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ftnwaft as fw
from benchmarks import goodput as search
from benchmarks.common import PLAIN, compare, few, run_sections, shown
from benchmarks.goodput import N, Numerology, Scene, Transmitter
from ftnwaft.evaluation.intervals import proportion_interval

LEVELS_DB = few((2.0, 3.0, 4.0, 5.0))
LAWFUL_LEVELS_DB = few((3.5, 5.0, 6.5, 8.0))
OFDM = Numerology(0.1, fw.Ofdm(N))
SINGLE_CARRIER = Numerology(0.1, fw.DftSpreadOfdm(N))
TRAINED = partial(fw.load_receiver, "ep_shaped")
SYSTEMS: dict[str, tuple[Numerology, Any, tuple[float | None, ...]]] = {
    "OFDM, bare, one_tap": (OFDM, fw.OneTap, (None,)),
    "OFDM, shaped within the EVM limit, one_tap": (OFDM, fw.OneTap, LAWFUL_LEVELS_DB),
    "OFDM, shaped, ep_shaped": (OFDM, TRAINED, LEVELS_DB),
    "DFT-s-OFDM, bare, ep": (SINGLE_CARRIER, fw.Ep, (None,)),
    "DFT-s-OFDM, shaped, ep_shaped": (SINGLE_CARRIER, TRAINED, LEVELS_DB),
    "FTN-WAFT, shaped, ep_shaped": (Numerology(0.2, None, 0.1, 0.8), TRAINED, LEVELS_DB),
}


def measured_amplifiers() -> None:
    if (datasets := next((Path(word) for word in sys.argv[1:] if Path(word).is_dir()), None)) is None:
        print("Left out: name the folder DATASETS.")
        return
    for name, oversampling in (("APA_200MHz", 5), ("DPA_200MHz", 4)):
        sent, seen = (fw.read_iq(datasets / name / f"train_{side}.csv") for side in ("input", "output"))
        amplifier = fw.fit_amplifier(sent, seen).amplifier
        link = partial(fw.Link, qam=64, modulator=fw.Ofdm(N), xi=1, rolloff=0.1, span=24, ibo_db=10)
        for stages in ([], [fw.PolynomialPredistorter()], [fw.ClipAndFilter(8.5), fw.PolynomialPredistorter()]):
            found = fw.measure_emissions(link(oversampling=oversampling, amplifier=amplifier, stages=stages))
            print(
                f"{name}, {len(stages)} stages: adjacent ACLR {found.adjacent_aclr_db:.1f} dB, "
                f"EVM {found.equalised_evm_percent:.1f}%, output back-off {found.obo_db:.1f} dB"
            )


def goodput() -> None:
    for name, (numerology, receiver, levels) in few(list(SYSTEMS.items())):
        for aclr_db, snr_db in few(((45, 14), (45, 24), (30, 14), (30, 24))):
            lawful = "EVM" in name
            choices = [
                numerology._replace(transmitter=Transmitter(aclr_db, "adjacent", level, lawful)) for level in levels
            ]
            chosen, link = search.best_link(Scene(500, 1, snr_db), choices, receiver, finalists=2)
            found = search.delivered(link, receiver, snr_db, search.MEASURING_SEEDS[:4])
            share = proportion_interval(int(np.count_nonzero(found)), len(found))
            delivered = fw.Interval(*(search.worth(link) * part for part in share))
            print(
                f"{name}; ACLR {aclr_db}, {snr_db} dB: {shown(delivered, '.2f')}; "
                f"{link.constellation.order}-QAM, rate {link.code and link.code.rate}, level "
                f"{chosen.transmitter.level_db}, EVM {fw.measure_emissions(link).equalised_evm_percent:.1f}%",
                flush=True,
            )


def receivers() -> None:
    """64-QAM AFDM on the same channel, uncoded, at an ACLR of 45 dB and a level of 4 dB."""
    link = search.link_for(500, 1, Numerology(0.1, fw.Afdm(N), transmitter=Transmitter(45, "adjacent", 4.0)), 64, None)
    learning = link._with(receiver_amplifier=fw.LearnedAmplifier())
    models = {name: fw.load_receiver(name, link) for name in ("ep_wide", "ep_shaped")}
    print(f"IBO {link.ibo_db:.2f} dB, EVM {fw.measure_emissions(link).equalised_evm_percent:.1f}%")
    for snr_db, frames in few(((24, 256), (38, 1024))):
        compared = {"ep": fw.Ep(link), **models, "ep, learning": fw.Ep(learning), "mmse": fw.Mmse(link)}
        tally = compare(link, snr_db + 10 * np.log10(1.1), compared, frames, PLAIN, seed=26)
        for name in compared:
            print(
                f"{snr_db} dB, {name}: {shown(tally.ber(name), '.1e')}, over ep {shown(tally.ratio(name, 'ep'), '.2f')}"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the guards are short on purpose
    run_sections(measured_amplifiers, goodput, receivers)

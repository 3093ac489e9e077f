"""What peak reduction and predistortion gain: python -m benchmarks.shaping [DATASETS] [SECTION ...]

DATASETS is the folder of that name in [OpenDPD].
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import ftnwaft as fw
from benchmarks.blind import blind_receivers
from benchmarks.common import PLAIN, compare, few, run_sections, shown
from ftnwaft.evaluation.back_off import least_ibo

N = 512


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


def base_station(**settings: Any) -> fw.Link:
    """AFDM in 10 MHz on TDL-C, uncoded, at an ACLR of 45 dB and a level of 4 dB."""
    pulse = {"xi": 1, "rolloff": 0.1, "span": 24, "prefix": 28, "suffix": 4}
    stages = [fw.ClipAndFilter(4.0), fw.IdealPredistorter()]
    channel = fw.TdlChannel(symbol_rate_mhz=10 / 1.1)
    link = fw.Link(**settings, modulator=fw.Afdm(N), stages=stages, channel=channel, snr_reference="band", **pulse)  # type: ignore[arg-type]
    link.ibo_db = float(least_ibo(link, 45, "ACLR", method="adjacent"))
    return link


def receivers() -> None:
    link = base_station(qam=64)
    learning = link.with_changes(receiver_amplifier=fw.LearnedAmplifier())
    models = {name: fw.load_receiver(name, link) for name in ("ep_wide", "pa_ic_mlmp_wide", "pa_ic_mlmp_shaped")}
    print(f"IBO {link.ibo_db:.2f} dB, EVM {fw.measure_emissions(link).equalised_evm_percent:.1f}%")
    for snr_db, frames in few(((24, 256), (38, 1024))):
        compared = {"ep": fw.Ep(link), **models, "ep, learning": fw.Ep(learning), "mmse": fw.Mmse(link)}
        tally = compare(link, snr_db, compared, frames, PLAIN, seed=26)
        for name in compared:
            print(
                f"{snr_db} dB, {name}: {shown(tally.ber(name), '.1e')}, over ep {shown(tally.ratio(name, 'ep'), '.2f')}"
            )


def without_stages() -> None:
    """What pa_ic_mlmp_shaped has given up on the paper's link."""
    for qam, snr_db, frames in few(((4, 20, 4096), (16, 36, 32768), (64, 44, 8192))):
        link = fw.Link(qam=qam)
        models = {name: fw.load_receiver(f"pa_ic_mlmp_{name}", link) for name in ("wide", "shaped")}
        ratio = compare(link, snr_db, models, frames, PLAIN, seed=77).ratio("shaped", "wide")
        print(f"{qam}-QAM, {snr_db} dB: shaped over wide {shown(ratio, '.2f')}", flush=True)


def estimated() -> None:
    """ep_blind against as many untrained layers, with the channel estimated."""
    csi = fw.EstimatedCsi(retries=0)
    for qam, snr_db in few(((16, 24), (16, 38), (64, 38))):
        for name, amplifier in few((("known", None), ("learned", fw.LearnedAmplifier()))):
            link = base_station(qam=qam, csi=csi, pilot="superimposed", receiver_amplifier=amplifier)
            tally = compare(link, snr_db, blind_receivers(link), 256, PLAIN, seed=26)
            ber, ratio = shown(tally.ber("trained"), ".1e"), shown(tally.ratio("trained", "untrained"), ".2f")
            print(f"{qam}-QAM, {snr_db} dB, transmitter {name}: {ber}, over untrained {ratio}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the guards are short on purpose
    run_sections(measured_amplifiers, receivers, without_stages, estimated)

"""Coded goodput of every waveform at equal bandwidth, amplifier, ACLR and noise density: docs/waveforms.md.

python -m benchmarks.goodput [comparison] [cost]

On tuning frames, each system takes the numerology and QAM order whose LLRs promise most, and then the code rate that
delivers most. It is measured on other frames. All systems meet the same channels.
"""

import itertools
import math
import warnings
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from benchmarks.common import OUTPUT, few, rate, run_sections, scaled
from ftnwaft.evaluation.back_off import least_ibo, least_ibo_for_evm
from ftnwaft.evaluation.intervals import proportion_interval, ratio_interval
from ftnwaft.evaluation.report import columns
from ftnwaft.formats.stored.results import Row, write_table
from ftnwaft.plots.style import COLOURS, MARKERS, saved_figure

N, BANDWIDTH_MHZ, ACLR_DB, SPARE_GUARD, PASSES = 512, 10.0, 30, 4, 3
SPEEDS_KMH, ANTENNAS, SNRS_DB = few((30, 500)), few((1, 2)), few((14, 24, 34))
RATES = tuple(round(0.22 + 0.04 * step, 2) for step in range(19))
BATCH, TUNING_SEEDS, MEASURING_SEEDS = scaled(64), few((0, 1, 2)), few(tuple(range(10, 18)))
CODING_GAP = 0.05  # roughly, between a frame's mutual information and the highest rate that decodes
REFERENCE = "OFDM, ep"


class Transmitter(NamedTuple):
    aclr_db: float = ACLR_DB
    aclr_method: str = "total"
    level_db: float | None = None  # of peak reduction, which comes with ideal predistortion
    meets_evm_limit: bool = False


class Numerology(NamedTuple):
    rolloff: float
    modulator: fw.Modulator | None = None
    alpha: float = 0.9
    xi: float = 1.0
    transmitter: Transmitter = Transmitter()

    def __str__(self) -> str:
        own = {"alpha": self.alpha, "xi": self.xi} if self.modulator is None else vars(self.modulator)
        names = {"alpha": "alpha", "xi": "xi", "blocks": "symbols", "empty": "empty", "doppler_bins": "doppler_bins"}
        return " ".join([f"rolloff={self.rolloff}", *(f"{names[key]}={own[key]}" for key in names if key in own)])


def _each(*modulators: fw.Modulator) -> list[Numerology]:
    return [Numerology(rolloff, modulator) for rolloff in (0.1, 0.3) for modulator in modulators]


_OFDM = [*_each(fw.Ofdm(N)), *(Numerology(0.1, fw.Ofdm(N, *shape)) for shape in ((1, 12), (2, 0), (4, 0)))]
_FTN = [Numerology(r, None, alpha, xi) for alpha in (0.1, 0.9) for r, xi in ((0.3, 0.8), (0.2, 0.85), (0.1, 0.95))]
SYSTEMS: dict[str, tuple[list[Numerology], Any]] = {
    REFERENCE: (_OFDM, fw.Ep),
    "OFDM, one tap": (_OFDM, fw.OneTap),
    "DFT-s-OFDM": ([*_each(fw.DftSpreadOfdm(N)), Numerology(0.2, fw.DftSpreadOfdm(N))], fw.Ep),
    "OTFS": (_each(fw.Otfs(N, 16), fw.Otfs(N, 4)), fw.Ep),
    "AFDM": (_each(fw.Afdm(N)), fw.Ep),
    "OCDM": (_each(fw.Ocdm(N)), fw.Ep),
    "FTN-WAFT, the paper's": ([Numerology(0.3, None, 0.9, 0.9)], fw.Ep),
    "FTN-WAFT, tuned": (_FTN, fw.Ep),
}


class Scene(NamedTuple):
    speed_kmh: int
    antennas: int
    snr_db: int  # the amplifier's saturation over the noise in the whole bandwidth, at one antenna


def waveform(numerology: Numerology, qam: int) -> dict[str, Any]:
    rolloff, modulator, alpha, xi, transmitter = numerology
    span = 24 if rolloff < 0.2 or transmitter.aclr_method == "adjacent" else 16
    stages = [] if transmitter.level_db is None else [fw.ClipAndFilter(transmitter.level_db), fw.IdealPredistorter()]
    shape = {"rolloff": rolloff, "modulator": modulator, "alpha": alpha, "xi": xi}
    return {"n": N, "qam": qam, "span": span, "stages": stages, **shape}


@cache
def back_off(numerology: Numerology, qam: int) -> float:
    link, limits = fw.Link(**waveform(numerology, qam), prefix=28, suffix=SPARE_GUARD), numerology.transmitter
    least = float(least_ibo(link, limits.aclr_db, "ACLR", method=limits.aclr_method))
    return max(least, least_ibo_for_evm(link, "auto")) if limits.meets_evm_limit else least


@cache
def papr_db(numerology: Numerology, qam: int) -> float:
    return fw.measure_papr(fw.Link(**waveform(numerology, qam)), scaled(20_000)).level(1e-3).value


@cache
def tdl(speed_kmh: int, rolloff: float) -> fw.TdlChannel:
    return fw.TdlChannel(speed_kmh=speed_kmh, symbol_rate_mhz=BANDWIDTH_MHZ / (1 + rolloff))


@lru_cache(maxsize=32)
def link_for(speed_kmh: int, antennas: int, numerology: Numerology, qam: int, code_rate: float | None) -> fw.Link:
    channel = tdl(speed_kmh, numerology.rolloff)
    return fw.Link(
        **waveform(numerology, qam),
        ibo_db=back_off(numerology, qam),
        channel=channel,
        antennas=antennas,
        prefix=channel.for_link(N, numerology.xi).max_delay + SPARE_GUARD,
        suffix=SPARE_GUARD,
        code=fw.LdpcCode(code_rate, PASSES) if code_rate else None,
        snr_reference="density",
    )


def frames_of(link: fw.Link, snr_db: float, seed: int) -> fw.Frames:
    bits = torch.randint(2, (BATCH, link.bits_per_frame), generator=torch.Generator().manual_seed(100 + seed))
    frames: fw.Frames = link(
        bits, snr_db + 10 * math.log10(1 + link.pulses.rolloff), torch.Generator().manual_seed(seed)
    )
    return frames


def worth(link: fw.Link) -> float:
    """Of a frame that arrives whole, in bit/s/Hz."""
    return link.bits_per_frame / (link.samples_on_air * float(link.pulses.xi) * (1 + link.pulses.rolloff))


def promise(scene: Scene, numerology: Numerology, qam: int, receiver: Any) -> tuple[float, int]:
    """The goodput that each frame's mutual information predicts at the best rate, and that rate's place."""
    try:
        link = link_for(scene.speed_kmh, scene.antennas, numerology, qam, None)
    except fw.InputError:  # it cannot meet a limit
        return 0.0, 0
    frames = frames_of(link, scene.snr_db, TUNING_SEEDS[0])
    llr = fw.Fused(receiver(link))(frames.received, frames.channel, frames.noise_variance).llr
    information = 1 - torch.nn.functional.softplus(llr * (1 - 2 * frames.bits)).mean(-1) / math.log(2)
    rates = torch.tensor(RATES)
    best = (rates * torch.sigmoid((information[:, None] - CODING_GAP - rates) / 0.015).mean(0)).max(0)
    return worth(link) * float(best.values), int(best.indices)


def delivered(link: fw.Link, receiver: Any, snr_db: float, seeds: tuple[int, ...]) -> NDArray[np.float64]:
    """Each frame's goodput."""
    full, batches = fw.FullReceiver(fw.Fused(receiver(link))), (frames_of(link, snr_db, seed) for seed in seeds)
    whole = [(full(one.received, one.channel, one.noise_variance).bits == one.bits).all(-1) for one in batches]
    return (torch.cat(whole).double() * worth(link)).numpy()


def best_link(
    scene: Scene, numerologies: list[Numerology], receiver: Any, finalists: int = 1
) -> tuple[Numerology, fw.Link]:
    capacity = math.log2(1 + scene.antennas * 10 ** ((scene.snr_db - 9) / 10))
    orders = sorted((4, 16, 64, 256), key=lambda qam: abs(math.log2(qam) - capacity - 0.5))[:2]
    promises = {
        choice: promise(scene, *choice, receiver) for choice in itertools.product(few(numerologies), few(orders))
    }
    likeliest = sorted((choice for choice in promises if promises[choice][0]), key=lambda choice: -promises[choice][0])
    tuned = [(choice[0], *best_rate(scene, *choice, receiver, promises[choice][1])) for choice in likeliest[:finalists]]
    return max(tuned, key=lambda one: one[2])[:2]


def best_rate(scene: Scene, numerology: Numerology, qam: int, receiver: Any, step: int) -> tuple[fw.Link, float]:
    """By climbing from that place among the rates. With it comes its goodput on the frames that chose it."""

    @cache
    def goodput(step: int) -> float:
        link = link_for(scene.speed_kmh, scene.antennas, numerology, qam, RATES[step])
        return float(delivered(link, receiver, scene.snr_db, TUNING_SEEDS).mean())

    while (better := max(few([s for s in (step, step - 1, step + 1) if 0 <= s < len(RATES)]), key=goodput)) != step:
        step = better
    return link_for(scene.speed_kmh, scene.antennas, numerology, qam, RATES[step]), goodput(step)


def paired(a: Any, b: Any) -> fw.Interval:
    return ratio_interval((a.sum(), b.sum()), (a @ a, b @ b), a @ b)


def comparison() -> None:
    """Writes goodput.csv, .png and .pdf to outputs/."""
    rows: list[Row] = []
    for scene in itertools.starmap(Scene, itertools.product(SPEEDS_KMH, ANTENNAS, SNRS_DB)):
        for name, (numerologies, receiver) in few(list(SYSTEMS.items()), 2):
            numerology, link = best_link(scene, numerologies, receiver)
            found, qam = delivered(link, receiver, scene.snr_db, MEASURING_SEEDS), link.constellation.order
            if name == REFERENCE:
                reference = found
            share = proportion_interval(int(np.count_nonzero(found)), len(found))
            row = {"system": name, **scene._asdict(), "numerology": str(numerology), "qam": qam}
            row |= {
                "code_rate": link.code and link.code.rate,
                "ibo_db": link.ibo_db,
                "papr_db": papr_db(numerology, qam),
            }
            row |= columns("goodput", fw.Interval(*(worth(link) * part for part in share)))
            rows.append(row | columns("over_ofdm", paired(found, reference)) | {"frames": len(found)})
            print(*(f"{value:.3g}" if isinstance(value, float) else value for value in rows[-1].values()), flush=True)
            write_table(OUTPUT / "goodput.csv", rows)
    draw(rows)


def draw(rows: list[Row]) -> None:
    with saved_figure(OUTPUT / "goodput", width=7.2, height=5.2) as figure:
        grid = figure.subplots(len(ANTENNAS), len(SPEEDS_KMH), sharex=True, sharey=True, squeeze=False)
        for axes, (antennas, speed) in zip(grid.flat, itertools.product(ANTENNAS, SPEEDS_KMH), strict=True):
            for place, name in enumerate(SYSTEMS):
                own = [
                    row for row in rows if (row["system"], row["antennas"], row["speed_kmh"]) == (name, antennas, speed)
                ]
                snr, ratio, low, high = (
                    np.array([row[key] for row in own])
                    for key in ("snr_db", *columns("over_ofdm", fw.Interval(0, 0, 0)))
                )
                look: dict[str, Any] = {"color": COLOURS[place], "marker": MARKERS[place], "markerfacecolor": "white"}
                axes.errorbar(
                    snr + 0.3 * (place - 3.5),
                    ratio,
                    abs(np.stack([low, high]) - ratio),
                    label=name,
                    elinewidth=0.6,
                    **look,
                )
            axes.set(title=f"{speed} km/h, {antennas} antenna{'s' * (antennas > 1)}", xticks=SNRS_DB)
        figure.supxlabel("SNR in the 10 MHz band (dB)", fontsize=8)
        figure.supylabel("Coded goodput over that of OFDM with ep", fontsize=8)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def cost() -> None:
    """Milliseconds for one pass of the detector over a frame, at 16-QAM, 24 dB and 500 km/h."""
    for name, (numerologies, receiver) in few(list(SYSTEMS.items())):
        links = (link_for(500, antennas, numerologies[0], 16, None) for antennas in few((1, 2, 8)))
        times = (1e3 / rate(fw.Fused(receiver(link)), frames_of(link, 24, 0), 5) for link in links)
        print(f"| {name} | {numerologies[0]} |", *(f"{one:.2f} |" for one in times), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the guards are short on purpose
    run_sections(comparison, cost)

"""The figures of docs/estimation.md: python -m benchmarks.blind [SECTION …]

The section `measured` needs FITTED_APA in the environment: the model that `ftnwaft fit-pa` made of APA_200MHz.
"""

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch

import ftnwaft as fw
from benchmarks.common import PLAIN, compare, few, rate, run_sections, scaled, shown
from benchmarks.estimation_survey import LOST_ABOVE

Settings = dict[str, Any]
SEED, FADES = 2, (1.0, 0.3, 0.1)
BOTH: Settings = {"csi": fw.EstimatedCsi(fractional=True, retries=0), "pilot": "superimposed"}
AMPLIFIERS: dict[
    str, tuple[Settings, float, float]
] = {  # each with the SNRs at which 16- and 64-QAM have a BER near 1e-3
    "Rapp": ({}, 28, 35.5),
    "Rapp with AM/PM": ({"amplifier": fw.RappAmPmAmplifier()}, 28, 35.5),
    "Saleh, IBO 10 dB": ({"amplifier": fw.SalehAmplifier(), "ibo_db": 10}, 28, 34.5),
    "Linear": ({"amplifier": fw.LinearAmplifier()}, 27, 33),
}


def blind_receivers(link: fw.Link) -> dict[str, fw.Receiver]:
    trained = fw.load_receiver("ep_blind", link)
    assert isinstance(trained, fw.Ep)
    untrained = fw.Ep(link, layers=trained.layers, damping=trained.damping.start, cg_steps=trained.cg_steps)
    return {"trained": trained, "untrained": untrained}


def loss(name: str, settings: Settings, unknown: Settings, snr_db: float, frames: int = 2048) -> None:
    """The SNR lost against `ep` told everything: the paired ratio of errors, over the slope of the told curve."""
    told, blind = fw.Link(**settings), fw.Link(**settings, **unknown, receiver_amplifier=fw.LearnedAmplifier())
    span = 2 if unknown else 1
    runs: dict[str, tuple[fw.Receiver, float]] = {
        "told": (fw.Ep(told), snr_db),
        "told, lower": (fw.Ep(told), snr_db - span),
    }
    runs |= {key: (receiver, snr_db) for key, receiver in blind_receivers(blind).items()}
    tally = fw.Tally(list(runs), told.bits_per_frame)
    while tally.frames < scaled(frames):
        errors = []
        for receiver, level in runs.values():
            source = fw.FrameSource(receiver.link, level, SEED, FADES)
            block = source.block(tally.frames // source.block_size)[: scaled(source.block_size, 16)]
            found = fw.FullReceiver(fw.Fused(receiver))(block.received, block.channel, block.noise_variance)
            errors.append((found.bits != block.bits).sum(-1).double())
        tally.add(torch.stack(errors).numpy(), block.weights.numpy())
    scale = span / (math.log(tally.ratio("told, lower", "told").value) or math.nan)
    losses = (
        fw.Interval(*(scale * math.log(max(x, 1e-9)) for x in tally.ratio(key, "told"))) for key in list(runs)[2:]
    )
    print(
        f"| {name} | {snr_db} | {tally.ber('trained').value:.1e} |",
        *(f"{shown(one, '.2f')} |" for one in losses),
        flush=True,
    )


def floor(name: str, settings: Settings, snr_db: float, frames: int, fades: Sequence[float] = PLAIN) -> None:
    link = fw.Link(**settings, receiver_amplifier=fw.LearnedAmplifier())
    receivers = blind_receivers(link)
    tally = compare(link, snr_db, receivers, frames, fades, SEED)
    print(f"| {name} | {snr_db} | {frames} |", *(f"{shown(tally.ber(key), '.1e')} |" for key in receivers), flush=True)


def amplifier_unknown() -> None:
    for name, (settings, *levels) in few(list(AMPLIFIERS.items())):
        for qam, snr_db in few(list(zip((16, 64), levels, strict=True))):
            loss(f"{name}, {qam}-QAM", settings | {"qam": qam}, {}, snr_db)


def amplifier_floors() -> None:
    for name, (settings, *levels) in few(list(AMPLIFIERS.items())):
        for qam, snr_db in few(list(zip((16, 64), levels, strict=True))):
            floor(f"{name}, {qam}-QAM", settings | {"qam": qam}, snr_db + 10, 4096)


def measured() -> None:
    if "FITTED_APA" not in os.environ:
        print("Left out: FITTED_APA is not set.")
        return
    settings = {"qam": 16, "ibo_db": 8, "oversampling": 6, "amplifier": fw.load_amplifier(os.environ["FITTED_APA"])}
    loss("APA_200MHz", settings, {}, 31.5, 768)
    floor("APA_200MHz", settings, 38, 4096, (*FADES, 0.03))


def both_unknown() -> None:
    tdl, dense = {"channel": fw.TdlChannel()}, {"qam": 16}
    losses: list[tuple[str, Settings, float, int]] = [
        ("Paper's channel, 4-QAM", {}, 21.5, 2048),
        ("Paper's channel, 16-QAM", dense, 29, 2048),
    ]
    for name, settings, snr_db, frames in few([*losses, ("TDL-C, 16-QAM", tdl | dense, 29, 1024)]):
        loss(name, settings, BOTH, snr_db, frames)
    floors: list[tuple[str, Settings, float, int]] = [
        ("TDL-C, 16-QAM", tdl | dense, 36, 3072),
        ("TDL-C, 64-QAM", tdl | {"qam": 64}, 44, 4096),
        ("N = 128, 4-QAM", {"n": 128, "csi": fw.EstimatedCsi(retries=0)}, 32, 8192),
        ("Paper's channel, 16-QAM", dense, 40, 2048),
        ("Paper's channel, 16-QAM, α = 0", dense | {"alpha": 0}, 40, 512),
        ("Paper's channel, 64-QAM", {"qam": 64}, 44, 512),
    ]
    for name, changes, snr_db, frames in few(floors):
        floor(name, BOTH | changes, snr_db, frames)


def lost_frames() -> None:
    """With the default settings of csi=estimated, and without retries."""
    for qam, count in few([(4, 10_000), (16, 4096)]):
        source = fw.FrameSource(fw.Link(qam=qam, csi=fw.EstimatedCsi()), 45, SEED)
        detector, lost = fw.Fused(fw.Ep(source.link)), torch.zeros(2, dtype=torch.long)
        for first in range(0, scaled(count), source.block_size):
            frames = source.block(first // source.block_size)[: scaled(count) - first]
            for place, csi in enumerate((None, fw.EstimatedCsi(retries=0))):
                wrong = fw.FullReceiver(detector, csi)(frames.received).bits != frames.bits
                lost[place] += (wrong.float().mean(-1) > LOST_ABOVE).sum()
        print(f"| {qam}-QAM | {count} | {lost[0]} | {lost[1]} |", flush=True)


def message_passing() -> None:
    """Both unknown, against the untrained receiver with as many layers."""
    cases: list[tuple[str, Settings, float]] = [
        ("Paper's channel, 4-QAM", {}, 24),
        ("Paper's channel, 16-QAM", {"qam": 16}, 34),
        ("TDL-C, 16-QAM", {"qam": 16, "channel": fw.TdlChannel()}, 34),
    ]
    for name, settings, snr_db in few(cases):
        link = fw.Link(**BOTH, **settings, receiver_amplifier=fw.LearnedAmplifier())
        receivers = {"trained": fw.load_receiver("pa_ic_mlmp_blind", link), "untrained": fw.PaIcMlmp(link, layers=20)}
        tally = compare(link, snr_db, receivers, 128, PLAIN, SEED)
        print(f"| {name} | {snr_db} |", *(f"{shown(tally.ber(key), '.1e')} |" for key in receivers), flush=True)


def speed() -> None:
    """Frames a second at 4-QAM and 20 dB, with nothing known."""
    for name, channel in few((("Paper's channel", fw.PaperChannel()), ("TDL-C", fw.TdlChannel()))):
        link = fw.Link(channel=channel, csi=fw.EstimatedCsi(retries=0), receiver_amplifier=fw.LearnedAmplifier())
        receiver = fw.FullReceiver(fw.Fused(fw.load_receiver("ep_blind", link)))
        print(f"| {name} | {rate(receiver, fw.FrameSource(link, 20).block(0)[:64], 3):.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(amplifier_unknown, amplifier_floors, measured, both_unknown, lost_frames, message_passing, speed)

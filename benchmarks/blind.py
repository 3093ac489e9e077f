"""The figures of docs/estimation.md: python -m benchmarks.blind [SECTION …]

The section `measured` needs FITTED_APA in the environment: the model that `ftnwaft fit-pa` made of APA_200MHz.
"""

import math
import os
import warnings

import torch

import ftnwaft as fw
from benchmarks.ep import PLAIN, run_sections, shown
from benchmarks.speed import rate

SEED, FADES = 1, (1.0, 0.3, 0.1)
BOTH = {"csi": fw.EstimatedCsi(fractional=True, retries=0), "pilot_power": "auto"}
AMPLIFIERS = {  # each with the SNRs at which 16- and 64-QAM have a BER near 1e-3
    "Rapp": ({}, 28, 35.5),
    "Rapp with AM/PM": ({"amplifier": fw.RappAmPmAmplifier()}, 28, 35.5),
    "Saleh, IBO 10 dB": ({"amplifier": fw.SalehAmplifier(), "ibo_db": 10}, 28, 34.5),
    "Linear": ({"amplifier": fw.LinearAmplifier()}, 27, 33),
}


def blind_receivers(link: fw.Link) -> dict[str, fw.Receiver]:
    trained = fw.load_receiver("ep_blind", link)
    return {"trained": trained, "untrained": fw.Ep(link, layers=trained.layers, cg_steps=trained.cg_steps)}


def loss(name: str, settings: dict, unknown: dict, snr_db: float, frames: int = 2048) -> None:
    """The SNR lost against `ep` told everything: the paired ratio of errors, over the slope of the told curve."""
    told, blind = fw.Link(**settings), fw.Link(**settings, **unknown, receiver_amplifier=fw.LearnedAmplifier())
    span = 2 if unknown else 1
    runs = {"told": (fw.Ep(told), snr_db), "told, lower": (fw.Ep(told), snr_db - span)}
    runs |= {key: (receiver, snr_db) for key, receiver in blind_receivers(blind).items()}
    tally = fw.Tally(list(runs), told.bits_per_frame)
    while tally.frames < frames:
        errors = []
        for receiver, level in runs.values():
            source = fw.FrameSource(receiver.link, level, SEED, FADES)
            block = source.block(tally.frames // source.block_size)
            found = fw.FullReceiver(fw.Fused(receiver))(block.received, block.channel, block.noise_variance)
            errors.append((found.bits != block.bits).sum(-1).double())
        tally.add(torch.stack(errors).numpy(), block.weights.numpy())
    scale = span / math.log(tally.ratio("told, lower", "told").value)
    losses = (
        fw.Interval(*(scale * math.log(max(x, 1e-9)) for x in tally.ratio(key, "told"))) for key in list(runs)[2:]
    )
    print(
        f"| {name} | {snr_db} | {tally.ber('trained').value:.1e} |",
        *(f"{shown(one, '.2f')} |" for one in losses),
        flush=True,
    )


def floor(name: str, settings: dict, snr_db: float, frames: int, fades=PLAIN) -> None:
    link = fw.Link(**settings, receiver_amplifier=fw.LearnedAmplifier())
    receivers = {key: fw.Fused(one) for key, one in blind_receivers(link).items()}
    tally = fw.measure(fw.FrameSource(link, snr_db, SEED, fades), receivers, fw.StopRule(frames, frames))
    print(f"| {name} | {snr_db} | {frames} |", *(f"{shown(tally.ber(key), '.1e')} |" for key in receivers), flush=True)


def amplifier_unknown() -> None:
    for name, (settings, *levels) in AMPLIFIERS.items():
        for qam, snr_db in zip((16, 64), levels, strict=True):
            loss(f"{name}, {qam}-QAM", settings | {"qam": qam}, {}, snr_db)


def amplifier_floors() -> None:
    for name, (settings, *levels) in AMPLIFIERS.items():
        for qam, snr_db in zip((16, 64), levels, strict=True):
            floor(f"{name}, {qam}-QAM", settings | {"qam": qam}, snr_db + 10, 4096)


def measured() -> None:
    settings = {"qam": 16, "ibo_db": 8, "oversampling": 6, "amplifier": fw.load_amplifier(os.environ["FITTED_APA"])}
    loss("APA_200MHz", settings, {}, 31.5, 768)
    floor("APA_200MHz", settings, 38, 4096, (*FADES, 0.03))


def both_unknown() -> None:
    tdl = {"channel": fw.TdlChannel()}
    loss("Paper's channel, 4-QAM", {}, BOTH, 21.5)
    loss("Paper's channel, 16-QAM", {"qam": 16}, BOTH, 29)
    loss("TDL-C, 16-QAM", tdl | {"qam": 16}, BOTH, 29, 1024)
    floor("TDL-C, 16-QAM", tdl | BOTH | {"qam": 16}, 36, 3072)
    floor("TDL-C, 64-QAM", tdl | BOTH | {"qam": 64}, 44, 512)
    floor("N = 128, 4-QAM", BOTH | {"n": 128, "csi": fw.EstimatedCsi(retries=0)}, 32, 8192)
    floor("Paper's channel, 16-QAM", BOTH | {"qam": 16}, 40, 2048)
    floor("Paper's channel, 16-QAM, α = 0", BOTH | {"qam": 16, "alpha": 0}, 40, 512)
    floor("Paper's channel, 64-QAM", BOTH | {"qam": 64}, 44, 512)


def speed() -> None:
    """At 4-QAM and 20 dB, against the dense estimator that is told the amplifier."""
    for name, channel in (("Paper's channel", fw.PaperChannel()), ("TDL-C", fw.TdlChannel())):
        dense = fw.Link(channel=channel, csi=fw.EstimatedCsi(estimator="dense"))
        blind = fw.Link(
            channel=channel,
            csi=fw.EstimatedCsi(retries=0),
            pilot_power="auto",
            receiver_amplifier=fw.LearnedAmplifier(),
        )
        receivers = fw.Ep(dense), fw.Fused(fw.load_receiver("ep_blind", blind))
        rates = (rate(fw.FullReceiver(one), fw.FrameSource(one.link, 20).block(0)[:64], 3) for one in receivers)
        print(f"| {name} |", *(f"{one:.0f} |" for one in rates), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(amplifier_unknown, amplifier_floors, measured, both_unknown, speed)

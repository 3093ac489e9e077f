"""The checks of the controlled PA-IC-MLMP that docs/training.md reports: python -m benchmarks.control [SECTION …]"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from benchmarks.common import (
    OUTPUT,
    PLAIN,
    bootstrap_interval,
    bootstrap_picks,
    compare,
    detect,
    few,
    run_sections,
    shown,
    some_blocks,
)
from benchmarks.ep import Case, predicted_over_counted
from ftnwaft.formats.stored.results import write_table
from ftnwaft.plots.layers import draw_layers
from ftnwaft.plots.style import saved_figure
from ftnwaft.training.validation import Validation, value_quantiles, values_by_frame

MODEL = "pa_ic_mlmp_wide"


def trained(link: fw.Link | None = None) -> fw.PaIcMlmp:
    receiver = fw.load_receiver(MODEL, link)
    assert isinstance(receiver, fw.PaIcMlmp)
    return receiver


def by_layer(receiver: fw.UnrolledReceiver, snr_db: float, blocks: int) -> Validation:
    errors, chosen = torch.zeros(receiver.layers), []
    for frames in some_blocks(fw.FrameSource(receiver.link, snr_db), blocks):
        outputs = list(receiver.iterate(receiver.observe(frames.received, frames.channel, frames.noise_variance)))
        errors += torch.stack([(receiver.detection_of(one).bits != frames.bits).float().mean() for one in outputs])
        chosen.append(values_by_frame(outputs))
    return Validation((errors / len(chosen)).tolist(), value_quantiles(chosen))


def figure() -> None:
    """Writes outputs/layers.png, .pdf and .csv."""
    learned = trained()
    paper = fw.PaIcMlmp(learned.link)
    found, fixed = by_layer(learned, 32, 16), by_layer(paper, 32, 16)
    with saved_figure(OUTPUT / "layers", width=7.2, height=5.2) as drawn:
        draw_layers(drawn, found.ber, found.values, fixed.ber, paper.layer_values(), columns=4)
    medians = {name: points[1].tolist() for name, points in found.values.items()}
    table: dict[str, Any] = {
        "layer": range(1, learned.layers + 1),
        "ber_fixed": fixed.ber,
        "ber_learned": found.ber,
        **medians,
    }
    write_table(
        OUTPUT / "layers.csv", [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    )


def ablation() -> None:
    """Each value held at its median for the layer, so that it no longer follows the frame."""
    cases: list[Case] = [({"qam": 64}, 42), ({"qam": 16, "alpha": 0.0}, 30)]
    for settings, snr_db in few(cases):
        link = fw.Link(**settings)
        medians = by_layer(trained(), 32, 1).values
        receivers = {"all": trained(link)}
        for column, name in enumerate(medians):
            receivers[name] = held = trained(link)
            assert held.control is not None
            part = getattr(held, name)
            held.control.write[:, column] = 0
            part.offset += (medians[name][1] / part.ceiling).logit(1e-6) - part.logits()
        tally = compare(link, snr_db, receivers, 2048, PLAIN)
        print(settings, *(f"| {name} | {shown(tally.ratio(name, 'all'), '.2f')} |" for name in medians), sep="\n")


def calibration() -> None:
    cases: list[tuple[dict[str, Any], float, int]] = [
        ({}, 10, 8),
        ({}, 22, 32),
        ({"qam": 16}, 26, 16),
        ({"qam": 16}, 32, 64),
        ({"qam": 16}, 36, 256),
    ]
    cases += [({"qam": 16, "ibo_db": 0}, 30, 32), ({"alpha": 0.6, "xi": 0.6}, 24, 32), ({"qam": 64}, 44, 64)]
    cases += [({"qam": qam, "alpha": 0.0}, snr_db, 64) for qam, snr_db in ((4, 18), (16, 28), (16, 32), (64, 36))]
    cases += [({"qam": 16, "channel": fw.TdlChannel()}, 30, 64)]
    for settings, snr_db, blocks in few(cases):
        receiver = fw.load_receiver(MODEL, fw.Link(**settings))
        ratio = predicted_over_counted(receiver, snr_db, blocks, PLAIN)
        print(f"| {settings} | {snr_db} | {shown(ratio, '.2f')} |", flush=True)


def with_the_decoder() -> None:
    """The SNR for a BLER of 0.1 at 16-QAM and rate 3/4. The intervals are from resampling the frames."""
    snrs_db, lost = np.arange(21.0, 24.5), {}
    for passes in few((3, 1)):
        link = fw.Link(qam=16, code=fw.LdpcCode(0.75, passes))
        for name, receiver in {"ep": fw.Ep(link), MODEL: trained(link)}.items():
            lost[name, passes] = np.stack([lost_frames(receiver, snr_db) for snr_db in snrs_db])

    def required(frames: NDArray[np.bool_]) -> float:
        return float(np.interp(np.log(0.1), np.log(frames.mean(1) + 1e-9)[::-1], snrs_db[::-1], np.nan, np.nan))

    picks = bootstrap_picks(lost["ep", 3].shape[1], 2000)
    found = {key: np.array([required(frames[:, pick]) for pick in picks]) for key, frames in lost.items()}
    for (name, passes), values in found.items():
        both = (bootstrap_interval(one) for one in (values, values - found["ep", 3]))
        print(f"| {name} | {passes} |", *(f"{shown(one, '.2f')} |" for one in both))


def lost_frames(receiver: fw.Receiver, snr_db: float) -> NDArray[np.bool_]:
    full, blocks = fw.FullReceiver(fw.Fused(receiver)), some_blocks(fw.FrameSource(receiver.link, snr_db), 16)
    return torch.cat([(detect(full, frames).bits != frames.bits).any(-1) for frames in blocks]).numpy()


if __name__ == "__main__":
    run_sections(figure, ablation, calibration, with_the_decoder)

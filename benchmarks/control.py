"""The checks of the controlled PA-IC-MLMP that docs/training.md reports: python -m benchmarks.control [SECTION …]"""

import itertools
from typing import Any

import torch

import ftnwaft as fw
from benchmarks.common import OUTPUT, PLAIN, compare, few, rate, run_sections, scaled, shown, some_blocks
from benchmarks.ep import Case, predicted_over_counted
from ftnwaft.evaluation.style import saved_figure
from ftnwaft.formats.tables import write_table
from ftnwaft.training.board import draw_layers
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
        errors += torch.stack([(receiver._detection(one).bits != frames.bits).float().mean() for one in outputs])
        chosen.append(values_by_frame(outputs))
    return Validation((errors / len(chosen)).tolist(), value_quantiles(chosen))


def figure() -> None:
    """Writes outputs/layers.png, .pdf and .csv."""
    learned = trained()
    paper = fw.PaIcMlmp(learned.link)
    found, fixed = by_layer(learned, 32, 16), by_layer(paper, 32, 16)
    with saved_figure(OUTPUT / "layers", width=7.2, height=3.6) as drawn:
        draw_layers(drawn, found, fixed.ber, paper.layer_values(), columns=4)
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


def against_the_paper() -> None:
    """A random 240 of the grid's points, on 32,768 symbols each."""
    axes = (
        (64, 128, 512, 2048),
        (0, 0.1, 0.3, 0.6, 0.9, 1),
        (0.6, 0.8, 1),
        (0, 4, 10),
        (4, 16, 64, 256),
        range(0, 61, 6),
    )
    grid, worse, ratios = list(itertools.product(*axes)), 0, []
    for place in torch.randperm(len(grid), generator=torch.Generator().manual_seed(0))[: scaled(240, 1)]:
        n, alpha, xi, ibo_db, qam, snr_db = grid[place]
        link = fw.Link(n=n, alpha=alpha, xi=xi, ibo_db=ibo_db, qam=qam)
        receivers = {"paper": fw.PaIcMlmp(link), "learned": fw.load_receiver(MODEL, link)}
        tally = compare(link, snr_db, receivers, 2**15 // n, PLAIN)
        ratio = tally.ratio("learned", "paper")
        ratios += [ratio.value] if tally.bit_errors[0] >= 100 else []
        if ratio.low > 1 or tally.ber("learned").low > tally.ber("paper").high:
            worse += 1
            print(f"worse at {n=} {alpha=} {xi=} {ibo_db=} {qam=} {snr_db=}: {shown(ratio)}")
    print(f"Worse beyond the paired interval at {worse} points.")
    print(f"The largest ratio with 100 errors or more: {max(ratios, default=0):.3f}")


def calibration() -> None:
    cases: list[tuple[dict[str, Any], float, int]] = [
        ({}, 10, 8),
        ({}, 22, 32),
        ({"qam": 16}, 26, 16),
        ({"qam": 16}, 32, 64),
        ({"qam": 16}, 36, 256),
    ]
    cases += [({"qam": 16, "ibo_db": 0}, 30, 32), ({"alpha": 0.6, "xi": 0.6}, 24, 32), ({"qam": 64}, 44, 64)]
    cases += [({"qam": 16, "alpha": 0.0}, 28, 16), ({"qam": 16, "channel": fw.TdlChannel()}, 30, 16)]
    for settings, snr_db, blocks in few(cases):
        receiver = fw.load_receiver(MODEL, fw.Link(**settings))
        print(f"| {settings} | {snr_db} | {predicted_over_counted(receiver, snr_db, blocks, PLAIN):.2f} |", flush=True)


def speed() -> None:
    for qam in few((4, 16)):
        link = fw.Link(qam=qam)
        frames = fw.FrameSource(link, 30).block(0)
        fixed, learned = (rate(fw.Fused(one), frames, 31) for one in (fw.PaIcMlmp(link), fw.load_receiver(MODEL, link)))
        print(f"{qam}-QAM: {learned:,.0f} frames a second, {learned / fixed:.0%} of the fixed receiver's")


if __name__ == "__main__":
    run_sections(figure, ablation, against_the_paper, calibration, speed)

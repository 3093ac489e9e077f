"""The checks of the EP receiver that docs/ep.md reports: python -m benchmarks.ep [SECTION …]"""

import itertools
import sys
from collections.abc import Callable

import numpy as np
import torch

import ftnwaft as fw
from benchmarks.peer import dense_inputs, sionna_ep

PLAIN, DEEP_FADES = (1.0,), (1.0, 0.3, 0.1, 0.03)


def compare(link, snr_db, receivers, frames, fade_powers=DEEP_FADES) -> fw.Tally:
    fused = {name: fw.Fused(receiver) for name, receiver in receivers.items()}
    return fw.measure(fw.FrameSource(link, snr_db, 0, fade_powers), fused, fw.StopRule(frames, frames))


def shown(interval: fw.Interval, form: str = ".3f") -> str:
    return "{:{form}} ({:{form}} … {:{form}})".format(*interval, form=form)


def predicted_over_counted(receiver: fw.Receiver, snr_db: float, blocks: int, fade_powers=DEEP_FADES) -> float:
    """The errors that the LLRs predict, over those made."""
    predicted = counted = 0.0
    for frames in map(fw.FrameSource(receiver.link, snr_db, 0, fade_powers).block, range(blocks)):
        detection = fw.Fused(receiver)(frames.received, frames.channel, frames.noise_variance)
        predicted += torch.sigmoid(-detection.llr.abs()).sum(-1).double() @ frames.weights
        counted += (detection.bits != frames.bits).sum(-1).double() @ frames.weights
    return float(predicted / counted)


def few_layers() -> None:
    link = fw.Link(qam=16)
    receivers = {f"{layers} untrained": fw.Ep(link, layers=layers) for layers in (12, 6, 4)}
    receivers |= {name: fw.load_receiver(name, link) for name in ("ep_16qam_6", "ep_16qam_4")}
    tally = compare(link, 32, receivers, 6144)
    for name in receivers:
        print(f"| {name} | {shown(tally.ber(name), '.2e')} | {shown(tally.ratio(name, '12 untrained'))} |")


def range_of_the_wide_model() -> None:
    links = [({}, 16), ({"qam": 16, "ibo_db": 0}, 30), ({"qam": 64}, 38), ({"n": 128, "qam": 16, "ibo_db": 8}, 34)]
    links += [({}, 0), ({"ibo_db": -4}, 16), ({"qam": 16, "ibo_db": 14}, 38), ({"n": 64}, 20), ({"n": 2048}, 20)]
    links += [({"qam": 256}, 48), ({"alpha": 0.0, "qam": 16}, 30), ({"xi": 0.5}, 28)]
    for settings, snr_db in links:
        link = fw.Link(**settings)
        tally = compare(link, snr_db, {"ep": fw.Ep(link), "wide": fw.load_receiver("ep_wide", link)}, 2**19 // link.n)
        print(f"| {settings} | {snr_db} | {shown(tally.ber('wide'), '.2e')} | {shown(tally.ratio('wide', 'ep'))} |")


def against_mmse() -> None:
    grid = list(itertools.product((0, 0.5, 1), (0.6, 0.8, 1), (0, 6, 20), (4, 16, 64, 256), (0, 20, 40, 60)))
    worse = 0
    for alpha, xi, ibo_db, qam, snr_db in grid:
        link = fw.Link(alpha=alpha, xi=xi, ibo_db=ibo_db, qam=qam)
        tally = compare(link, snr_db, {"ep": fw.Ep(link), "mmse": fw.Mmse(link)}, 64, PLAIN)
        if tally.ratio("ep", "mmse").low > 1 or tally.ber("ep").low > tally.ber("mmse").high:
            worse += 1
            print(f"worse at {alpha=} {xi=} {ibo_db=} {qam=} {snr_db=}: {shown(tally.ratio('ep', 'mmse'))}")
    print(f"ep is worse than mmse beyond the paired interval at {worse} of {len(grid)} points")


def calibration() -> None:
    cases = [({}, 10), ({}, 28), ({"qam": 16}, 24), ({"qam": 16}, 36), ({"qam": 16, "ibo_db": 0}, 36)]
    for settings, snr_db in [*cases, ({"qam": 64}, 44), ({"alpha": 0.6, "xi": 0.6}, 32)]:
        link = fw.Link(**settings)
        print(f"| {settings} | {snr_db} | {predicted_over_counted(fw.Ep(link), snr_db, 16):.2f} |")


def against_sionna() -> None:
    for n, qam, snr_db, blocks in ((64, 4, 16, 6), (64, 16, 24, 6), (64, 16, 32, 6), (128, 4, 16, 2), (128, 16, 24, 2)):
        link = fw.Link(n=n, qam=qam, amplifier=fw.LinearAmplifier())
        ours = [fw.Fused(fw.Ep(link))]
        tally = fw.Tally(["sionna", "ep"], link.bits_per_frame)
        for frames in map(fw.FrameSource(link, snr_db).block, range(blocks)):
            bits = [sionna_ep(link)(*dense_inputs(link, frames)).flatten(1)]
            bits += [receiver(frames.received, frames.channel, frames.noise_variance).bits for receiver in ours]
            tally.add((torch.stack(bits) != frames.bits).sum(-1).double().numpy(), np.ones(len(frames.bits)))
        ratios = shown(tally.ratio("ep", "sionna"), ".2f")
        print(f"| {n} | {qam} | {snr_db} | {tally.frames} | {tally.ber('sionna').value:.1e} | {ratios} |")


def against_maximum_likelihood() -> None:
    link = fw.Link(n=6, ibo_db=2, span=4, channel=fw.PaperChannel(2, 1, 0.2))
    candidates = torch.tensor(list(itertools.product((0, 1), repeat=12)), dtype=torch.uint8)
    symbols, tally = link.constellation(candidates), fw.Tally(["ml", "ep", "mmse"], 12)
    for frames in map(fw.FrameSource(link, 14).block, range(8)):
        every = (link.propagate(symbols, frames.paths[torch.full((4096,), i)]) for i in range(len(frames.bits)))
        best = [
            (r - noiseless).abs().square().sum(-1).argmin() for r, noiseless in zip(frames.received, every, strict=True)
        ]
        bits = [kind(link)(frames.received, frames.channel, frames.noise_variance).bits for kind in (fw.Ep, fw.Mmse)]
        wrong = torch.stack([candidates[torch.stack(best)], *bits]) != frames.bits
        tally.add(wrong.sum(-1).double().numpy(), np.ones(len(best)))
    ratios = (f"{name}/ML {shown(tally.ratio(name, 'ml'))}" for name in ("ep", "mmse"))
    print(f"ML {shown(tally.ber('ml'), '.2e')}", *ratios, sep="; ")


def grid_error() -> None:
    """The grid's mean squared error of the linear step over the exact one: median, least and most of 24 frames."""
    for n, doppler, snr_db in itertools.product((512, 64), (1.0, 4.0), (20, 40)):
        link = fw.Link(n=n, amplifier=fw.LinearAmplifier(), channel=fw.PaperChannel(max_doppler=doppler))
        frames = fw.FrameSource(link, snr_db).block(0)[:24]
        observation = fw.Mmse(link).observe(frames.received, frames.channel, frames.noise_variance)
        grid = observation.symbol_gain_and_error(observation.noise_variance)[1].mean(-1)
        noise = frames.noise_variance[:, None]
        ratio = grid / (noise / (torch.linalg.svdvals(dense_inputs(link, frames)[1]) ** 2 + noise)).mean(-1)
        print(f"| {n} | {doppler:g} | {snr_db} | {ratio.median():.2f} ({ratio.min():.2f} … {ratio.max():.2f}) |")


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    torch.set_flush_denormal(True)
    with torch.no_grad():
        for section in sections:
            if section.__name__ in (sys.argv[1:] or [section.__name__]):
                print(f"\n{section.__name__}", flush=True)
                section()


if __name__ == "__main__":
    run_sections(
        few_layers,
        range_of_the_wide_model,
        against_mmse,
        calibration,
        against_sionna,
        against_maximum_likelihood,
        grid_error,
    )

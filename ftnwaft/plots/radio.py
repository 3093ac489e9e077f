"""What ``receive`` saw in a recording: its spectrum, the search for the preamble, the symbols and the amplifier."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ftnwaft.plots.style import COLOURS, LINES, literal, saved_figure
from ftnwaft.radio.acquisition.spectrum import FREQUENCIES
from ftnwaft.radio.reception.scan import Scan

_RANGE_DB = 100


def plot_search(scan: Scan, stem: Path) -> None:
    with saved_figure(stem, width=5, height=4.8) as figure:
        upper, lower = figure.subplots(2)
        _spectrum(upper, scan)
        _searches(lower, scan)
        for axes in (upper, lower):
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        figure.suptitle(literal(scan.recording.path.name), fontsize=8)


def plot_constellation(points: Sequence[complex], stem: Path) -> None:
    with saved_figure(stem, height=3.5) as figure:
        axes = figure.subplots()
        parts = [point.real for point in points], [point.imag for point in points]
        axes.plot(*parts, ".", color=COLOURS[0], markersize=1.5, markeredgewidth=0, alpha=0.4, rasterized=True)
        axes.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), xlabel="I", ylabel="Q", aspect=1, title="After MMSE equalisation")


def plot_gain_curve(
    input_db: Sequence[float], gain_db: Sequence[float], phase_deg: Sequence[float], stem: Path
) -> None:
    with saved_figure(stem, height=3.5) as figure:
        upper, lower = figure.subplots(2, sharex=True)
        upper.plot(input_db, gain_db, color=COLOURS[0])
        lower.plot(input_db, phase_deg, color=COLOURS[0])
        upper.set(ylabel="AM/AM: gain (dB)", title="The amplifier, as learned from the burst")
        lower.set(ylabel="AM/PM: phase (°)", xlabel="Input power over its mean (dB)")


def _spectrum(axes: Axes, scan: Scan) -> None:
    rate = scan.recording.sample_rate
    unit = rate / 1e3 if rate else 1
    floor = scan.survey.highest.max() * 10 ** (-_RANGE_DB / 10) + 1e-30
    for power, name, colour in ((scan.survey.highest, "Highest", COLOURS[6]), (scan.survey.mean, "Mean", COLOURS[4])):
        axes.plot(unit * FREQUENCIES, 10 * np.log10(power + floor), color=colour, label=name, linewidth=0.7)
    best = max(scan.attempts, key=lambda attempt: (len(attempt.snr_db), attempt.hit.share), default=None)
    carrier, ratio = (best.hit.tuning.carrier, best.hit.tuning.ratio) if best else (0, scan.ratio)
    half = scan.burst.width / scan.burst.link.pulses.oversampling / ratio / 2
    name = "The burst" if best else "A burst at the centre"
    axes.axvspan(unit * (carrier - half), unit * (carrier + half), color=COLOURS[1], alpha=0.15, label=name)
    axes.set(xlim=(-unit / 2, unit / 2), ylabel="Power in a bin (dBFS)")
    axes.set_xlabel("Frequency (kHz)" if rate else "Frequency over the sample rate")


def _searches(axes: Axes, scan: Scan) -> None:
    """Of the rates that were guessed, only the one that matched best."""
    guessed = sorted(scan.searches[2:], key=lambda search: max((share for _, share in search.tested), default=0))
    names = "Near the centre", "Whole band, and mirrored", *(f"At {one.ratio:.4f} × the rate" for one in guessed[-1:])
    for search, name, colour, line in zip(scan.searches[:2] + guessed[-1:], names, COLOURS, LINES, strict=False):
        samples, shares = np.array(search.tested).reshape(-1, 2).T
        axes.plot(samples, shares.clip(1e-3), linestyle=line, marker=".", color=colour, label=name)
    axes.axhline(scan.searches[0].threshold, color=COLOURS[7], linewidth=0.7, label="Threshold")
    axes.set(yscale="log", ylim=(3e-3, 1.5), xlim=(-0.02 * scan.recording.length - 1, scan.recording.length + 1))
    axes.set(xlabel="Sample", ylabel="Energy that the preamble explains")

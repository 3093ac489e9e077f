"""The signal before and after each stage of the transmit chain."""

from collections.abc import Mapping
from pathlib import Path

import torch
from matplotlib.axes import Axes
from torch import Tensor

from ftnwaft.link.link import Link
from ftnwaft.link.stages.spectrum import spectrum
from ftnwaft.numerics.tensors import as_number, power
from ftnwaft.plots.style import COLOURS, line_style, literal, saved_figure

_MOST_DOTS = 3000


@torch.no_grad()
def plot_stages(link: Link, signals: Mapping[str, Tensor], stem: Path) -> None:
    """``signals`` are periodic frames at the amplifier's level, by the stage that they have just left."""
    first = next(iter(signals.values()))
    dots = first.abs().flatten().argsort()[torch.linspace(0, 1, _MOST_DOTS).pow(0.3).mul(first.numel() - 1).long()]
    with saved_figure(stem, width=7.2, height=2.9) as figure:
        spectra, peaks, amplitudes = figure.subplots(1, 3)
        for place, (name, signal) in enumerate(signals.items()):
            colour = COLOURS[place % len(COLOURS)]
            look = {"color": colour, "linestyle": line_style(place), "label": literal(name)}
            frequency, density = map(torch.fft.fftshift, spectrum(link.pulses, signal))
            in_band = density[frequency.abs() < 0.25].mean()
            spectra.plot(frequency, 10 * (density / in_band).log10(), linewidth=0.6, **look)
            _draw_ccdf(peaks, signal, look)
            pairs = first.flatten()[dots].abs(), signal.flatten()[dots].abs()
            amplitudes.plot(*pairs, ".", color=colour, markersize=1, markeredgewidth=0, rasterized=True)
        half_band = (1 + link.pulses.rolloff) / 2
        spectra.axvspan(-half_band, half_band, color="0.92", zorder=0)
        spectra.set(xlabel="Frequency (1/Ts)", ylabel="Spectrum (dB)", ylim=(-80, 5))
        peaks.set(xlabel="Power over its mean (dB)", ylabel="CCDF of the samples", xlim=(0, None), ylim=(1e-4, 1))
        amplitudes.set(xlabel="Amplitude with no stage", ylabel="Amplitude (AM/AM)", ylim=(0, 1.5 * first.abs().max()))
        figure.suptitle(f"IBO {as_number(link.ibo_db):g} dB", fontsize=8)
        figure.legend(handles=peaks.lines, loc="outside lower center", ncols=4)


def _draw_ccdf(axes: Axes, signal: Tensor, look: dict[str, object]) -> None:
    falling = power(signal).flatten().sort(descending=True).values
    shares = torch.logspace(-4, -0.01, 100)
    levels_db = 10 * (falling[(shares * len(falling)).long()] / falling.mean()).log10()
    axes.semilogy(levels_db, shares, **look)

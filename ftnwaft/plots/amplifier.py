"""The plots of a fitted amplifier, and of the transmitter report."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.signal import welch

from ftnwaft.evaluation.emissions import finely_sampled
from ftnwaft.evaluation.papr import PaprDistribution
from ftnwaft.formats.stored.results import Row
from ftnwaft.link.amplifiers.fitting.fit import AmplifierFit
from ftnwaft.link.link import Link
from ftnwaft.link.stages.spectrum import spectrum
from ftnwaft.numerics.tensors import as_number
from ftnwaft.plots.style import COLOURS, LINES, line_style, literal, saved_figure

_MOST_DOTS = 4000
_PANELS = {
    "aclr_db": "ACLR (dB)",
    "evm_percent": "EVM (%)",
    "obo_db": "Output back-off (dB)",
    "efficiency_percent": "Class-B efficiency (%)",
}


def plot_fit(fit: AmplifierFit, stem: Path) -> None:
    """AM/AM, AM/PM and spectra, on the samples that were not fitted."""
    x = fit.test_input
    rate = fit.amplifier.sample_rate
    outputs = {"measured": fit.test_output, "model": fit.test_prediction}
    dots = slice(None, None, len(x) // _MOST_DOTS + 1)
    with saved_figure(stem, width=7.2, height=2.6) as figure:
        amplitude, phase, spectra = figure.subplots(1, 3)
        for (name, y), colour, size in zip(outputs.items(), ("0.6", COLOURS[2]), (2.5, 0.7), strict=True):
            look = {"color": colour, "markersize": size, "markeredgewidth": 0, "rasterized": True, "label": name}
            amplitude.plot(abs(x[dots]), abs(y[dots]), "o", **look)
            phase.plot(abs(x[dots]), np.angle(y[dots] * x[dots].conj(), deg=True), "o", **look)
        amplitude.set(xlabel="Input amplitude", ylabel="Output amplitude", title="AM/AM")
        amplitude.legend(markerscale=3)
        phase.set(xlabel="Input amplitude", ylabel="Phase shift (degrees)", title="AM/PM", ylim=(-45, 45))
        signals = {"input": x, **outputs, "error": fit.test_output - fit.test_prediction}
        top = None
        for (name, signal), colour, line in zip(
            signals.items(), (COLOURS[0], "0.6", COLOURS[2], "k"), LINES, strict=False
        ):
            frequency, density = welch(
                signal, (rate or 1e6) / 1e6, nperseg=min(256, len(x)), detrend=False, return_onesided=False
            )
            top = top or density.max()
            decibels = 10 * np.log10(np.fft.fftshift(density) / top + 1e-9)
            spectra.plot(np.fft.fftshift(frequency), decibels, color=colour, linestyle=line, label=name)
        unit = "MHz" if rate else "cycles a sample"
        spectra.set(
            xlabel=f"Frequency ({unit})", ylabel="dB", title=f"Spectra; NMSE {fit.nmse_db:.1f} dB", ylim=(-80, 5)
        )
        figure.legend(handles=spectra.lines, loc="outside right center")


@torch.no_grad()
def plot_transmitter(
    waveforms: Mapping[str, tuple[PaprDistribution, Sequence[Link]]], rows: Sequence[Row], stem: Path
) -> None:
    """``waveforms`` holds, for each label, its PAPR and a link for each back-off."""
    with saved_figure(stem, width=7.2, height=4.6) as figure:
        peaks, spectra, *panels = figure.subplots(2, 3).flat
        for place, (label, (papr, _)) in enumerate(waveforms.items()):
            look = {"color": COLOURS[place % len(COLOURS)], "linestyle": line_style(place)}
            levels = np.linspace(papr.level(0.99).value, papr.level(10 / papr.frames).value, 80)
            peaks.semilogy(levels, [papr.ccdf(level).value for level in levels], label=literal(label), **look)
            own = [row for row in rows if row["case"] == label]
            for axes, name in zip(panels, _PANELS, strict=True):
                axes.plot([row["ibo_db"] for row in own], [row[name] for row in own], marker=".", **look)
                axes.set(xlabel="IBO (dB)", ylabel=_PANELS[name])
        label, (_, links) = next(iter(waveforms.items()))
        for link, line in zip(dict.fromkeys([links[0], links[len(links) // 2], links[-1]]), LINES, strict=False):
            fine = finely_sampled(link)
            frequency, density = map(
                torch.fft.fftshift, spectrum(fine.pulses, fine.amplify(fine.calibration_waveform()))
            )
            decibels = 10 * (density / density.max()).log10()
            spectra.plot(
                frequency, decibels, "k", linestyle=line, linewidth=0.6, label=f"IBO {as_number(link.ibo_db):g} dB"
            )
        half_band = (1 + links[0].pulses.rolloff) / 2
        spectra.axvspan(-half_band, half_band, color="0.92", zorder=0)
        spectra.set(xlabel="Frequency (1/Ts)", ylabel="Spectrum (dB)", ylim=(-80, 5), title=literal(label))
        spectra.legend(loc="lower center")
        peaks.set(xlabel="PAPR (dB)", ylabel="CCDF")
        if any(waveforms):
            figure.legend(handles=peaks.lines, loc="outside lower center", ncols=3)

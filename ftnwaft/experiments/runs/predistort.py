"""Fits a predistorter for a user's bench, and applies one to their samples."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ftnwaft.errors import InputError
from ftnwaft.evaluation.emissions import measure_emissions
from ftnwaft.experiments.settings.tree import Settings
from ftnwaft.factory import build_link
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.iq.file import IqFile
from ftnwaft.formats.stored.predistorter import write_predistorter
from ftnwaft.formats.stored.recordings import write_samples
from ftnwaft.link.stages.predistorter_fit import Predistorter
from ftnwaft.link.stages.predistortion import PolynomialPredistorter
from ftnwaft.numerics.tensors import as_number, power

_SAMPLES_AT_ONCE = 2**16


def fit_and_save(settings: Settings, output: Path) -> None:
    bare = build_link(settings)
    stage = PolynomialPredistorter()
    link = bare.with_changes(stages=torch.nn.ModuleList([*bare.stages, stage]))
    for words, one in (("Without it", bare), ("With it", link)):
        found = measure_emissions(one)
        print(
            f"{words:>10}: ACLR {found.aclr_db:.1f} dB, adjacent {found.adjacent_aclr_db:.1f} dB, "
            f"EVM {found.equalised_evm_percent:.2f}%, output back-off {found.obo_db:.1f} dB"
        )
    mean_input = float(power(bare.amplifier_input(bare.calibration_waveform())).mean().sqrt())
    saturation = as_number(link.amplifier.reference_input())
    sample_rate = getattr(link.amplifier, "sample_rate", None)
    write_predistorter(output, stage.predistorter_for(link).as_plain(), saturation, mean_input, sample_rate)
    print(f"These figures are against the amplifier's model; a real one will do worse. Wrote {output}")


def apply_and_save(stored: Mapping[str, Any], recording: IqFile, saturation: float | None, output: Path) -> None:
    predistorter = Predistorter.from_plain(stored["model"])
    energy = sum(np.vdot(piece, piece).real for piece in _pieces(recording, 0))
    if not energy:
        raise InputError(f"{recording.path} holds only zeros.")
    own_rate, fitted_rate = recording.sample_rate, stored.get("sample_rate")
    if own_rate and isinstance(fitted_rate, int | float) and not math.isclose(own_rate, fitted_rate, rel_tol=0.01):
        warnings.warn(f"{recording.path} is sampled at {own_rate:g} Hz, the model at {fitted_rate:g}.", stacklevel=1)
    level = math.sqrt(energy / recording.length)
    scale = stored["mean_input"] / level if saturation is None else stored["saturation"] / saturation
    margin = predistorter.polynomial.memory
    limited, peak = 0, 0.0

    def predistorted() -> Iterator[Array]:
        nonlocal limited, peak
        for piece in _pieces(recording, margin):
            own = slice(margin, len(piece) - margin)
            result = predistorter(torch.from_numpy(scale * piece)).numpy()[own] / scale
            limited += int(np.sum(scale * np.abs(piece[own]) > (predistorter.limit or math.inf)))
            peak = max(peak, np.abs(result).max())
            yield result

    write_samples(output, predistorted(), recording.length, own_rate)
    print(
        f"Play it so that a magnitude of {stored['saturation'] / scale:.4g} is 0 dB of back-off; the mean is then "
        f"{20 * math.log10(stored['saturation'] / (scale * level)):.1f} dB below. "
        f"{100 * limited / recording.length:.2g}% of the samples were limited, and the peak is {peak:.4g}.\n"
        f"Wrote {output}"
    )


def _pieces(recording: IqFile, margin: int) -> Iterator[Array]:
    """Each with a ``margin`` of its neighbours on either side. The file is taken as periodic."""
    length = recording.length
    step = _SAMPLES_AT_ONCE - 2 * margin
    for start in range(0, length, step):
        first, last = start - margin, min(start + step, length) + margin
        periods = range(first // length, (last - 1) // length + 1)
        yield sum(recording.read(first - period * length, last - first) for period in periods)  # type: ignore[misc]

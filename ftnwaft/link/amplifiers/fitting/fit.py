"""Fitting a memory polynomial to a capture of an amplifier's input and output."""

import warnings
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.fitting.alignment import EDGE, align
from ftnwaft.link.amplifiers.fitting.rough_model import Samples
from ftnwaft.link.amplifiers.memory_polynomial import MemoryPolynomial, Term, basis_signals
from ftnwaft.schema.limits import MAX_CAPTURE_SAMPLES, Whole, require

_FOLDS = 5
_RIDGES = tuple(10.0**exponent for exponent in range(-9, 0))
_NEARLY_BEST = 1.03
_ROWS_AT_ONCE = 4096
_HELD_OUT = 0.1
_DOUBTFUL_NMSE_DB = -25
_NOTABLE_EXPANSION_DB = 0.1
_NOTABLE_IMAGE_DB = -6  # over the whole error
_FAINT_IMAGE_DB = -70


@dataclass(frozen=True)
class AmplifierFit:
    """A fitted model and how it does on samples that it was not fitted to.

    Signals are scaled so that the fitted input peaks at 1 and the linear gain is 1.
    """

    amplifier: MemoryPolynomial
    delay: float  # of the captured output, in samples
    gain: complex
    input_peak: float
    test_input: Samples
    test_output: Samples
    test_prediction: Samples
    notes: tuple[str, ...] = ()  # the faults of the bench that were corrected
    rough_nmse_db: float = 0.0  # of a small fixed model, on the whole capture

    @property
    def nmse_db(self) -> float:
        error = np.linalg.norm(self.test_output - self.test_prediction) / np.linalg.norm(self.test_output)
        return float(20 * np.log10(error + 1e-15))


def fit_amplifier(
    sent: ArrayLike,
    captured: ArrayLike,
    *,
    test: tuple[ArrayLike, ArrayLike] | None = None,
    order: int = 5,
    memory: int = 24,
    lead: int = 4,
    cross: int = 2,
    sample_rate: float | None = None,
    bandwidth: float | None = None,
) -> AmplifierFit:
    """Align ``captured`` with ``sent``, and fit a generalised memory polynomial by ridge regression.

    A carrier offset, a clock offset, DC and dropped samples are corrected, and listed in the result's ``notes``.
    An NMSE above −25 dB gives a warning, and so do I/Q imbalance and a model that expands.

    Args:
        sent: The amplifier's input: up to 8,388,608 complex samples, in any unit.
        captured: Its output at the same sample rate, in any unit. It may be longer or shorter.
        test: Another input and output to score the model on. Without it the last tenth is scored, and not fitted.
        order: The highest power of the input, 1 to 12.
        memory: Past samples that the model sees, 0 to 100.
        lead: Future samples that it sees, 0 to 32.
        cross: The largest shift of the envelope against the signal, 0 to 8 samples.
        sample_rate: That of the capture in Hz, above 0.
        bandwidth: That of the signal in Hz, above 0. With ``sample_rate`` it decides a link's oversampling.
            Without them, the band that holds 99% of the input's power does.
    """
    terms = _terms(order, memory, lead, cross)
    margin = max(memory, lead) + cross + EDGE
    x, y = _checked_pair(sent, captured)
    alignment = align(x, y, sample_rate)
    # The model must not claim levels that only a part of the input without any output reaches.
    peak = float(np.abs(x if alignment.valid.mean() > 1 - _HELD_OUT else x[alignment.valid]).max())
    x = x[alignment.overlap] / peak
    y = alignment.output[alignment.overlap] / peak
    valid = alignment.valid[alignment.overlap]
    places = np.flatnonzero(valid)
    if len(places) < (least := 4 * len(terms) + 30 * margin):
        raise InputError(
            f"{len(places):,} samples are too few for a model of {len(terms)} terms, which needs {least:,}. "
            "Capture more, or lower the memory, lead, order and cross terms."
        )
    split = len(x) if test is not None else places[_held_out_start(x[places])]
    fitted_x, fitted_y, fitted = (torch.from_numpy(part[:split]) for part in (x, y, valid))
    coefficients = _ridge_fit(fitted_x, fitted_y, fitted, terms, margin)
    weights = torch.view_as_real(coefficients).tolist()
    amplifier = MemoryPolynomial(terms, weights, sample_rate, bandwidth, _occupied_share(x))
    x, y = (x[split:], y[split:]) if test is None else (part / peak for part in _checked_pair(*test))
    if test is not None and min(len(x), len(y)) <= 4 * margin:
        raise InputError(f"The test capture needs more than {4 * margin} samples.")
    inner = slice(margin, -margin)  # the model wraps around at the ends
    x, y, prediction = x[inner], y[inner], amplifier(torch.from_numpy(x)).numpy()[inner]
    scored = np.flatnonzero(valid[split:][inner])
    notes = alignment.notes
    if test is not None:  # another capture has a delay, a gain and faults of its own
        again = align(prediction, y, sample_rate)
        y = again.output
        scored = np.flatnonzero(again.valid)[EDGE:-EDGE]
        notes += tuple(f"Test capture: {note}" for note in again.notes)
    signals = x[scored], y[scored], prediction[scored]
    fit = AmplifierFit(amplifier, alignment.delay, alignment.gain, peak, *signals, notes, alignment.rough_nmse_db)
    if (expansion_db := _expansion_db(amplifier, fitted_x)) > _NOTABLE_EXPANSION_DB:
        warnings.warn(
            f"The model expands: its gain is {expansion_db:.1f} dB higher at the peaks, where an amplifier compresses. "
            "The input and output may be exchanged.",
            stacklevel=2,
        )
    if (image_db := _image_db(fit)) > max(fit.nmse_db + _NOTABLE_IMAGE_DB, _FAINT_IMAGE_DB):
        warnings.warn(
            f"The capture holds a mirror image at {image_db:.1f} dB, from I/Q imbalance in the bench's transmitter or "
            f"receiver. An amplifier's model leaves that out, so it limits the NMSE ({fit.nmse_db:.1f} dB).",
            stacklevel=2,
        )
    if not fit.nmse_db <= _DOUBTFUL_NMSE_DB:
        warnings.warn(f"An NMSE of {fit.nmse_db:.1f} dB is poor: a sound capture gives −30 dB or less.", stacklevel=2)
    return fit


def _occupied_share(x: Samples) -> float:
    """Of the sample rate: the band that holds 99% of the power."""
    below = np.cumsum(np.fft.fftshift(abs(np.fft.fft(x * np.hanning(len(x)))) ** 2))
    low, high = np.searchsorted(below, (0.005 * below[-1], 0.995 * below[-1]))
    return round(max(int(high - low) / len(x), 0.001), 3)


def _image_db(fit: AmplifierFit) -> float:
    """The power of the error's part along the conjugate signal, over that of the output."""
    mirrored = fit.test_prediction.conj()
    along = abs(np.vdot(mirrored, fit.test_output - fit.test_prediction)) / (np.linalg.norm(mirrored) + 1e-300)
    return float(20 * np.log10(along / np.linalg.norm(fit.test_output) + 1e-15))


@torch.no_grad()
def _expansion_db(amplifier: MemoryPolynomial, x: Tensor) -> float:
    """The gain of the strongest hundredth of the samples, over that of all."""
    strongest = int(x.abs().argmax())
    x = x[max(0, strongest - 2**16) : strongest + 2**16]
    matched = amplifier(x) * x.conj()
    powers = x.abs().square()
    peaks = powers >= powers.quantile(0.99)
    return float(20 * (matched[peaks].sum() / powers[peaks].sum() / (matched.sum() / powers.sum())).abs().log10())


def _held_out_start(x: Samples) -> int:
    """That of the last tenth, or an earlier one where the capture ends in silence."""
    energy = np.cumsum(np.abs(x) ** 2)
    return min(round(len(x) * (1 - _HELD_OUT)), int(np.searchsorted(energy, (1 - _HELD_OUT / 2) * energy[-1])))


def _terms(order: int, memory: int, lead: int, cross: int) -> list[Term]:
    for name, value, least, most in (("order", order, 1, 12), ("memory", memory, 0, 100), ("lead", lead, 0, 32)):
        require(name, value, Whole(least, most))
    shifts = [shift for shift in range(-require("cross", cross, Whole(0, 8)), cross + 1) if shift]
    aligned = product(range(-lead, memory + 1), [0], range(order))
    # Cross terms matter near the main tap only.
    crossed = product(range(-min(lead, 2), min(memory, 8) + 1), shifts, range(1, min(order, 3)))
    return [*aligned, *crossed]


def _checked_pair(sent: ArrayLike, captured: ArrayLike) -> tuple[Samples, Samples]:
    x, y = (np.asarray(part, dtype=np.complex128) for part in (sent, captured))
    if x.ndim != 1 or y.ndim != 1 or max(len(x), len(y)) > MAX_CAPTURE_SAMPLES:
        raise InputError(
            f"Input and output have shapes {list(x.shape)} and {list(y.shape)}: they must be "
            f"vectors of at most {MAX_CAPTURE_SAMPLES:,} samples."
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all() and x.any() and y.any()):
        raise InputError("Input and output must be finite, and not all zero.")
    return x, y


def _ridge_fit(x: Tensor, y: Tensor, valid: Tensor, terms: list[Term], margin: int) -> Tensor:
    """The strongest ridge that cross-validates, over contiguous folds, nearly as well as the best.

    It pulls towards y = x, not towards 0, so the model passes unchanged what the capture never excited.
    """
    edges = np.linspace(margin, len(x) - margin, _FOLDS + 1).astype(int).tolist()
    folds = torch.stack([_gram(x, y - x, valid, terms, start, stop, margin) for start, stop in pairwise(edges)])
    total = folds.sum(0)

    def solve(gram: Tensor, ridge: float) -> Tensor:
        columns = gram[:-1, :-1]
        solution: Tensor = torch.linalg.solve(columns + ridge * columns.diagonal().diag(), gram[:-1, -1])
        return solution

    def held_out_error(ridge: float) -> float:
        weights = (torch.cat([solve(total - fold, ridge), -torch.ones(1)]) for fold in folds)
        return sum(float((w.conj() @ fold @ w).real) for w, fold in zip(weights, folds, strict=True))

    errors = {ridge: held_out_error(ridge) for ridge in _RIDGES}
    # The weakest ridge buys its last hundredths of a dB with huge gains outside the band, which ruin the ACLR.
    coefficients = solve(total, max(r for r in _RIDGES if errors[r] <= _NEARLY_BEST * abs(min(errors.values()))))
    coefficients[terms.index((0, 0, 0))] += 1
    return coefficients


def _gram(x: Tensor, target: Tensor, valid: Tensor, terms: list[Term], start: int, stop: int, margin: int) -> Tensor:
    """[A, y]ᴴ·[A, y] over the valid rows from ``start`` to ``stop``, a block at a time so that memory stays small."""
    bases = list(dict.fromkeys(term[1:] for term in terms))
    gram = x.new_zeros(len(terms) + 1, len(terms) + 1)
    for first in range(start, stop, _ROWS_AT_ONCE):
        rows = min(_ROWS_AT_ONCE, stop - first)
        signals = dict(zip(bases, basis_signals(x[first - margin : first + rows + margin], bases), strict=True))
        columns = [signals[term[1:]][margin - term[0] :][:rows] for term in terms]
        block = torch.stack([*columns, target[first : first + rows]])
        block.mul_(valid[first : first + rows])
        gram += block.conj() @ block.T
    return gram

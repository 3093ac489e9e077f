"""Fitting a memory polynomial to a capture of an amplifier's input and output."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ftnwaft.amplifiers.alignment import Samples, align
from ftnwaft.amplifiers.memory_polynomial import MemoryPolynomial, Term, basis_signals
from ftnwaft.errors import InputError
from ftnwaft.limits import MAX_CAPTURE_SAMPLES, Whole, require

_FOLDS = 5
_RIDGES = tuple(10.0**exponent for exponent in range(-9, 0))
_NEARLY_BEST = 1.03
_ROWS_AT_ONCE = 4096
_HELD_OUT = 0.1
_EDGE = 16  # samples at either end where a fractional shift rings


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
    """Align ``captured`` with ``sent``, and fit it by ridge regression.

    The model has lags from −``lead`` to ``memory``, envelope powers below ``order``, and envelopes shifted
    by up to ``cross``. It is scored on the ``test`` pair, or else on the last tenth, which is then not fitted.
    """
    terms = _terms(order, memory, lead, cross)
    margin = max(memory, lead) + cross + _EDGE
    x, y = _checked_pair(sent, captured)
    peak = float(np.abs(x).max())
    alignment = align(x, y)
    x, y = x[alignment.overlap] / peak, alignment.output[alignment.overlap] / peak
    if len(x) < (least := 4 * len(terms) + 30 * margin):
        raise InputError(
            f"{len(x):,} samples are too few for a model of {len(terms)} terms, which needs {least:,}. "
            "Capture more, or lower the memory, lead, order and cross terms."
        )
    split = len(x) if test is not None else round(len(x) * (1 - _HELD_OUT))
    coefficients = _ridge_fit(torch.from_numpy(x[:split]), torch.from_numpy(y[:split]), terms, margin)
    amplifier = MemoryPolynomial(terms, torch.view_as_real(coefficients).tolist(), sample_rate, bandwidth)
    x, y = (x[split:], y[split:]) if test is None else (part / peak for part in _checked_pair(*test))
    prediction = amplifier(torch.from_numpy(x)).numpy()
    if test is not None and len(x) <= 4 * margin:
        raise InputError(f"The test capture needs more than {4 * margin} samples.")
    scored = [part[margin:-margin] for part in (x, y, prediction)]  # the model wraps around at the ends
    if test is not None:  # another capture has a delay and a gain of its own
        again = align(scored[2], scored[1])
        scored = [part[again.overlap][_EDGE:-_EDGE] for part in (scored[0], again.output, scored[2])]
    return AmplifierFit(amplifier, alignment.delay, alignment.gain, peak, *scored)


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
    if x.ndim != 1 or x.shape != y.shape or len(x) > MAX_CAPTURE_SAMPLES:
        raise InputError(
            f"Input and output have shapes {list(x.shape)} and {list(y.shape)}: they must be equally long "
            f"vectors of at most {MAX_CAPTURE_SAMPLES:,} samples."
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all() and x.any() and y.any()):
        raise InputError("Input and output must be finite, and not all zero.")
    return x, y


def _ridge_fit(x: Tensor, y: Tensor, terms: list[Term], margin: int) -> Tensor:
    """The strongest ridge that cross-validates, over contiguous folds, nearly as well as the best.

    It pulls towards y = x, not towards 0, so the model passes unchanged what the capture never excited.
    """
    edges = np.linspace(margin, len(x) - margin, _FOLDS + 1).astype(int).tolist()
    folds = torch.stack([_gram(x, y - x, terms, start, stop, margin) for start, stop in pairwise(edges)])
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


def _gram(x: Tensor, target: Tensor, terms: list[Term], start: int, stop: int, margin: int) -> Tensor:
    """[A, y]ᴴ·[A, y] over rows ``start`` to ``stop``, a block at a time so that memory stays small."""
    bases = list(dict.fromkeys(term[1:] for term in terms))
    gram = x.new_zeros(len(terms) + 1, len(terms) + 1)
    for first in range(start, stop, _ROWS_AT_ONCE):
        rows = min(_ROWS_AT_ONCE, stop - first)
        signals = dict(zip(bases, basis_signals(x[first - margin : first + rows + margin], bases), strict=True))
        columns = [signals[term[1:]][margin - term[0] :][:rows] for term in terms]
        block = torch.stack([*columns, target[first : first + rows]])
        gram += block.conj() @ block.T
    return gram

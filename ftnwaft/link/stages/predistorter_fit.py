"""Fitting a predistorter: iterative learning control [ILC] finds the input that gives the wanted output, and least
squares the polynomial that makes that input."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.base import Amplifier
from ftnwaft.link.amplifiers.bussgang import measured_gain
from ftnwaft.link.amplifiers.memory_polynomial import MemoryPolynomial, Term, basis_signals
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.link.stages.spectrum import adjacent_aclr_db, total_aclr_db
from ftnwaft.numerics.tensors import as_number, power
from ftnwaft.schema.limits import Number, require

_LEARNING_STEPS = 20
_LEARNING_GAIN = 0.5  # it converges where the amplifier's slope is up to four times its mean gain
_OVERDRIVE = 2.0  # of the saturating input, for a model with no measured range; Rapp's output is then 0.985
_PEAK_MARGIN = 1.05  # over the highest peak in the fit; the polynomial is not trusted further
_BEYOND_A_TONE = 1.15  # with memory, a peak can pass a steady tone's limit. On seven fits, 1.12 to 1.3 did best
_RIDGE = 1e-7
_STRENGTHS = (1.0, 0.5, 0.25)
_NOTABLY_LIMITED = 1e-3  # of the samples


class Predistorter(nn.Module):
    """``limit``·P(x/``limit``), where the polynomial P limits its input to 1. With no ``limit`` it does nothing."""

    def __init__(self, polynomial: MemoryPolynomial, limit: float | None) -> None:
        super().__init__()
        self.polynomial = polynomial
        self.limit = limit

    def forward(self, waveform: Tensor) -> Tensor:
        return waveform if self.limit is None else self.limit * self.polynomial(waveform / self.limit)

    def as_plain(self) -> dict[str, Any]:
        terms = [list(term) for term in self.polynomial.terms]
        return {"limit": self.limit, "terms": terms, "coefficients": self.polynomial.coefficients.tolist()}

    @classmethod
    def from_plain(cls, model: Mapping[str, Any]) -> "Predistorter":
        if not isinstance(model, Mapping) or model.keys() != {"limit", "terms", "coefficients"}:
            raise InputError("predistortion.model must hold limit, terms and coefficients, as fit-dpd writes them.")
        if model["limit"] is not None:
            require("predistortion.model.limit", model["limit"], Number(0, 1e9, above=True))
        return cls(MemoryPolynomial(model["terms"], model["coefficients"]), model["limit"])


def fit_predistorter(waveform: Tensor, amplifier: Amplifier, pulses: Pulses) -> tuple[Predistorter, str]:
    """For two or more periodic frames at the amplifier's input. With it comes a sentence if it had to be limited.

    Half of the frames are fitted. The others choose how much of the correction is applied.
    """
    fitted, held_out = waveform.chunk(2)
    gain = measured_gain(fitted, amplifier(fitted))
    largest_input = amplifier.measured_range() or _OVERDRIVE * as_number(amplifier.reference_input())
    invertible = _largest_output(amplifier, largest_input, fitted) / float(gain.abs())
    limit = min(invertible * (_BEYOND_A_TONE if amplifier.memory else 1), _PEAK_MARGIN * float(waveform.abs().max()))
    wanted = _learned_input(amplifier, _limited(fitted, limit), gain, largest_input)
    terms = _terms(amplifier.memory)
    correction = _least_squares(fitted / limit, (wanted - _limited(fitted, limit)) / limit, terms)

    def aclrs_db(predistorter: Predistorter) -> Tensor:
        output = amplifier(predistorter(held_out))
        total = total_aclr_db(pulses, output)
        return torch.stack([total, adjacent_aclr_db(pulses, output).nan_to_num(float(total))])

    nothing = Predistorter(MemoryPolynomial([(0, 0, 0)], [(1, 0)]), None)
    bare = aclrs_db(nothing)
    gains_db = {one: float((aclrs_db(one) - bare).min()) for one in _candidates(terms, correction, limit)}
    best = max(gains_db, key=lambda one: gains_db[one])
    if not gains_db[best] > 0:
        return nothing, "no predistorter raises this amplifier's ACLR, so none is applied."
    if best is not next(iter(gains_db)):
        return best, "the amplifier cannot be inverted well, so only a part of the correction is applied."
    share = float((waveform.abs() > invertible).double().mean())
    clipped = f"{100 * share:.2g}% of the samples ask for more than the amplifier gives, and are limited."
    return best, clipped * (share > _NOTABLY_LIMITED)


def _largest_output(amplifier: Amplifier, largest_input: float, frames: Tensor) -> float:
    """Of a steady tone."""
    levels = torch.linspace(0.05, 1, 96, device=frames.device) * largest_input
    return float(amplifier(levels.to(frames.dtype)[:, None].repeat(1, 8)).abs().max())


def _limited(waveform: Tensor, limit: float) -> Tensor:
    return waveform * (power(waveform) / limit**2).clamp_min(1).rsqrt()


def _learned_input(amplifier: Amplifier, target: Tensor, gain: Tensor, largest_input: float) -> Tensor:
    """The input that comes nearest to giving ``gain``·``target``. A step that makes it worse is halved."""
    drive, step = target, _LEARNING_GAIN
    error = target - amplifier(drive) / gain
    for _ in range(_LEARNING_STEPS):
        tried = _limited(drive + step * error, largest_input)
        tried_error = target - amplifier(tried) / gain
        if tried_error.norm() < error.norm():
            drive, error = tried, tried_error
        else:
            step /= 2
    return drive


def _terms(memory: int) -> list[Term]:
    """The inverse of a filter reaches further ahead than the filter does."""
    static = product([0], [0], range(9))
    if not memory:
        return list(static)
    reach = min(memory, 24)
    linear = product(range(-reach // 2, reach + 1), [0], [0])
    nonlinear = product(range(-min(reach, 4), min(reach, 12) + 1), [0], range(1, 5))
    crossed = product(range(-2, min(reach, 6) + 1), (-2, -1, 1, 2), (1, 2))
    return list(dict.fromkeys([*static, *linear, *nonlinear, *crossed]))


def _least_squares(frames: Tensor, target: Tensor, terms: list[Term]) -> Tensor:
    bases = list(dict.fromkeys(term[1:] for term in terms))
    signals = dict(zip(bases, basis_signals(frames.to(torch.complex128), bases), strict=True))
    columns = torch.stack([signals[term[1:]].roll(term[0], -1).flatten() for term in terms])
    gram = columns.conj() @ columns.T
    projected = columns.conj() @ target.flatten().to(columns.dtype)
    solution: Tensor = torch.linalg.solve(gram + _RIDGE * gram.diagonal().diag(), projected)
    return solution


def _candidates(terms: list[Term], correction: Tensor, limit: float) -> Iterator[Predistorter]:
    for strength in _STRENGTHS:
        coefficients = strength * correction
        coefficients[terms.index((0, 0, 0))] += 1
        if math.isfinite(float(coefficients.abs().max())):
            yield Predistorter(MemoryPolynomial(terms, torch.view_as_real(coefficients).tolist()), limit)

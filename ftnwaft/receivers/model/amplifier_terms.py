"""A few terms whose weighted sum can stand for any amplifier with a short memory."""

from functools import cache

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import power

ORDER = 5
"""Of the polynomial that gives AM/AM and AM/PM."""
KNEE = 1.5  # the polynomial is in p/(p + knee), which stays below 1 on the highest peak
CURVE = slice(0, ORDER)
LINEAR = slice(ORDER + 2, None)
PRIOR_VARIANCES = (*(0.02 * 0.2**k for k in range(ORDER)), 1e-4, 1e-4, 1e-3, 3e-3, 1e-3, 1e-3)
"""Of each term's weight, with the linear gain taken as 1."""
TERMS = len(PRIOR_VARIANCES)
IN_BAND = 0.55
"""About the share of a nonlinear term's power that passes the receive filter."""


def amplifier_terms(waveform: Tensor, oversampling: int) -> Tensor:
    """``[B, terms, samples]`` for a waveform u of unit mean power, with memory over a symbol to either side.

    First come u·P_k(|u|²), which are orthonormal and uncorrelated with u if that is Gaussian. Then the slope and the
    curvature in time of u·P_1, and of u itself over two spans, each less its part along u, which is gain.
    """
    u = waveform.unsqueeze(1)
    half = oversampling // 2
    curve = u * curve_terms(power(waveform))
    memory = torch.cat([_changes(curve[:, :1], half), _changes(u, half), _changes(u, oversampling)], 1)
    along = (memory @ u.mH) / (power(u).sum(-1, keepdim=True) + 1e-12)
    return torch.cat([curve, memory - along * u], 1)


def curve_terms(input_power: Tensor) -> Tensor:
    """P_1 … P_ORDER, ``[B, ORDER, samples]``."""
    place = input_power / (input_power + KNEE)
    before = torch.zeros_like(place)
    terms = [torch.ones_like(place)]
    for centre, back, size in recurrence():
        before, fresh = terms[-1], ((place - centre) * terms[-1] - back * before) * (1 / size)
        terms.append(fresh)
    return torch.stack(terms[1:], 1)


def gain_curve(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Input powers in dB over the mean, and there the gain in dB and the phase in degrees, over those at the first."""
    input_db = torch.linspace(-10, 7, 69, dtype=weights.real.dtype, device=weights.device)
    gain = 1 + weights[CURVE] @ curve_terms(10 ** (input_db[None] / 10))[0].to(weights.dtype)
    return input_db, 20 * (gain / gain[0]).abs().log10(), (gain / gain[0]).angle().rad2deg()


def _changes(signal: Tensor, lag: int) -> Tensor:
    early = signal.roll(-lag, -1)
    late = signal.roll(lag, -1)
    return torch.cat([early - late, early + late - 2 * signal], 1)


@cache
def recurrence() -> list[tuple[float, float, float]]:
    """Stieltjes' three-term recurrence for the weight p·exp(−p) of a Gaussian waveform."""
    p = torch.linspace(0, 30, 6001, dtype=torch.float64, device="cpu")
    weight = p * torch.exp(-p) / (p * torch.exp(-p)).sum()
    place = p / (p + KNEE)
    before = 0 * p
    term = torch.ones_like(p)
    back = 0.0
    steps = []
    for _ in range(ORDER):
        centre = float(weight @ (place * term**2))
        fresh = (place - centre) * term - back * before
        steps.append((centre, back, float((weight @ fresh**2).sqrt())))
        back = steps[-1][2]
        before = term
        term = fresh / back
    return steps

"""The spectrum of periodic frames, the total ACLR, and 3GPP's adjacent one [TS38.104]. All are differentiable."""

import math

import torch
from torch import Tensor

from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.numerics.tensors import as_number, power

_MEASURED_SHARE = 0.9375  # of a channel's width; 3GPP's measuring filters cover about as much
BANDS_WITH_NEIGHBOURS = 2 + _MEASURED_SHARE


def spectrum(pulses: Pulses, waveform: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies, in units of the Nyquist symbol rate 1/Ts, and the mean power there."""
    step = as_number(pulses.xi) / pulses.oversampling
    frequency = torch.fft.fftfreq(waveform.shape[-1], step, device=waveform.device, dtype=torch.float64)
    return frequency, power(torch.fft.fft(waveform)).mean(0)


def total_aclr_db(pulses: Pulses, waveform: Tensor) -> Tensor:
    """The band is ±(1 + roll-off)/(2·Ts). Everything outside it counts as leakage."""
    frequency, density = spectrum(pulses, waveform)
    inside = frequency.abs() < (1 + pulses.rolloff) / 2
    return 10 * ((density * inside).sum() / (density * ~inside).sum()).log10()


def adjacent_aclr_db(pulses: Pulses, waveform: Tensor) -> Tensor:
    """The middle of the channel over that of the worse neighbour. NaN if the samples cannot show the neighbours."""
    if pulses.oversampling < oversampling_for_neighbours(pulses):
        return waveform.real.new_full((), math.nan)
    frequency, density = spectrum(pulses, waveform)
    channels = frequency / (1 + pulses.rolloff)
    below, own, above = ((density * ((channels - k).abs() < _MEASURED_SHARE / 2)).sum() for k in (-1, 0, 1))
    return 10 * (own / below.maximum(above)).log10()


def oversampling_for_neighbours(pulses: Pulses) -> int:
    return math.ceil(BANDS_WITH_NEIGHBOURS * (1 + pulses.rolloff) * as_number(pulses.xi))


ACLR_METHODS = {"total": total_aclr_db, "adjacent": adjacent_aclr_db}

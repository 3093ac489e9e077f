"""The channel's response over time and frequency, which stands in for the diagonal of a dense inverse."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ftnwaft.link.waveform.footprint import TIMES, spread_evenly
from ftnwaft.numerics.tensors import phasor, power, whole_numbers
from ftnwaft.receivers.model.transmitter import Taps


def gain_grid(n: int, delays: tuple[int, ...], device: torch.device) -> tuple[Tensor, int]:
    """The instants, and the number of frequencies, at which an observation looks at the channel's gain."""
    return spread_evenly(n, min(n, TIMES), device), min(n, max(64, 4 * (max(delays) - min(delays))))


def even_frequencies(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device=device) / count


def response(gains: Tensor, delays: Sequence[int], frequencies: Tensor, drift: Tensor | None = None) -> Tensor:
    """H(t, f + drift[t]), ``[..., times, frequencies]``, of taps ``[..., delays, times]``."""
    lags = -whole_numbers(delays, frequencies.device)[:, None]
    if drift is not None:
        gains = gains * phasor(lags * drift).to(gains.dtype)
    return gains.mT @ phasor(lags * frequencies).to(gains.dtype)


def pulse_response(isi: Tensor, frequencies: Tensor, drift: Tensor | None = None) -> Tensor:
    """G(f + drift[t]), which is real."""
    half = len(isi) // 2
    return response(isi[:, None].to(torch.complex128), range(-half, half + 1), frequencies, drift).real


def local_gain(channel: Taps, isi: Tensor, times: Tensor, frequencies: Tensor, drift: Tensor | None = None) -> Tensor:
    """|H(t, f)·G(f)|², ``[rows, times, frequencies]``."""
    gain = power(response(channel.gains_at(times), channel.delays, frequencies, drift))
    return gain if channel.bare else gain * pulse_response(isi, frequencies, drift).square().to(gain.dtype)

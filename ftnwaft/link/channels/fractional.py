"""Delays between the symbol instants.

The waveform is wider than the symbol rate, so such a delay is no filter at that rate, and H·G does not factor.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.stages.pulses import Pulses, symmetric_response
from ftnwaft.numerics.tensors import phasor

_REACH = 3  # symbols to either side that interpolate a delay from the half-symbol grid
_KAISER_SHAPE = 5.5


class TapWeights(NamedTuple):
    weights: Tensor  # [B or 1, paths, places]: what each path puts on each tap
    places: range


def delay_response(delays: Tensor, length: int) -> Tensor:
    """The DFT ``[..., length]`` of delays ``[...]``, counted in samples."""
    frequency = torch.fft.fftfreq(length, dtype=torch.float64, device=delays.device)
    return phasor(delays.double().unsqueeze(-1) * -frequency)


def combined_taps(fading: Tensor, delays: Tensor, earliest: int, latest: int, pulses: Pulses) -> ChannelTaps:
    """Σ h(m)·g(k − l) for paths that fade as ``[B, L, N]``, at ``delays`` ``[B or 1, L]`` within the bounds given."""
    return weighted_taps(fading, tap_weights(delays, earliest, latest, pulses))


def weighted_taps(fading: Tensor, weights: Sequence[TapWeights]) -> ChannelTaps:
    taps, *bare = (_spread(fading, *one) for one in weights)
    return ChannelTaps(taps.gains, taps.delays, tuple(bare))


def tap_weights(delays: Tensor, earliest: int, latest: int, pulses: Pulses) -> list[TapWeights]:
    """Of paths at these ``delays``: with the pulses, and then without them at whole delays and half a symbol later."""
    device = delays.device
    q = pulses.oversampling
    places = range(earliest - pulses.span, latest + pulses.span + 1)
    length = 2 * len(places)
    transmit, receive = (
        symmetric_response(t, q * length) for t in (pulses.transmit_taps(device), pulses.receive_taps(device))
    )
    overall = torch.fft.ifft(transmit * receive * delay_response(delays * q, q * length)).real[..., ::q]
    weights = overall.roll(-places.start, -1)[..., : len(places)]
    near = range(earliest - _REACH, latest + _REACH + 1)
    offsets = torch.arange(near.start, near.stop, device=device) - delays.double().unsqueeze(-1)
    return [TapWeights(weights, places), *(TapWeights(_interpolation(offsets + half), near) for half in (0, 0.5))]


def grid_taps(fading: Tensor, halves: bool, pulses: Pulses) -> ChannelTaps:
    """For paths that fade as ``[B, L, N]``, at delays from 0 in steps of a whole symbol or of half of one."""
    count = fading.shape[1]
    if not halves:
        return ChannelTaps(fading, tuple(range(count)))
    return combined_taps(fading, torch.arange(count, device=fading.device)[None] / 2, 0, count // 2, pulses)


def _interpolation(offsets: Tensor) -> Tensor:
    """A windowed sinc at twice the symbol rate, which the receive filter's output fits into."""
    room = 1 - (offsets / _REACH).square()
    window = torch.i0(_KAISER_SHAPE * room.clamp_min(1e-12).sqrt()) / torch.i0(room.new_full((), _KAISER_SHAPE))
    return torch.sinc(2 * offsets) * window * (room > 0)


def _spread(fading: Tensor, weights: Tensor, places: range) -> ChannelTaps:
    """Taps at ``places``, from each path's ``weights`` ``[B or 1, L, places]``. Taps that meet are summed."""
    n = fading.shape[-1]
    if len(places) > n:
        turns = math.ceil(len(places) / n)
        weights = torch.nn.functional.pad(weights, (0, turns * n - len(places))).unflatten(-1, (turns, n)).sum(-2)
    parts = torch.view_as_real(fading).flatten(-2)  # a real product is half the work
    gains = torch.view_as_complex((weights.mT.to(parts.dtype) @ parts).unflatten(-1, (n, 2)))
    return ChannelTaps(gains, tuple(places[:n]))

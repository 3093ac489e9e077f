"""Peak reduction by clipping and filtering [Bae10]."""

from typing import Any

import torch
from torch import Tensor

from ftnwaft.link.stages.base import Stage
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.numerics.tensors import Scalar, power
from ftnwaft.schema.limits import checked

_OVERSHOOT = 1.2  # filtering gives back a part of each peak, so a step takes off a little more


class ClipAndFilter(Stage):
    """Clips the oversampled waveform, and takes what was cut off from the frame's samples through the pulse's adjoint.

    The correction is itself made of pulses, so it adds nothing out of band, and empty subcarriers stay empty. Each
    block that has a guard of its own is treated as periodic. To a receiver it is more distortion.

    Args:
        level_db: The clipping level above the mean power ahead of the reduction, −10 to 30 dB.
        steps: How often it clips and filters, 1 to 100.

    Examples:
        >>> import ftnwaft as fw
        >>> link = fw.Link(modulator=fw.Ofdm(512), xi=1, stages=[ClipAndFilter(level_db=6)])
        >>> fw.measure_papr(link, frames=200).level(0.1).value < 7
        True
    """

    before = "guard"

    def __init__(self, level_db: Scalar = 6.0, steps: int = 4) -> None:
        super().__init__()
        self.level_db = checked("peak_reduction.level_db", level_db)
        self.steps = checked("peak_reduction.steps", steps)

    def forward(self, signal: Tensor, link: Any) -> Tensor:
        blocks = torch.unflatten(signal, -1, (-1, link.n // link.blocks))
        pulse = link.pulses.transmit_filter(blocks.shape[-1], signal)
        occupied = link.modulator.occupied_bins(signal.device)
        level = 10 ** (self.level_db / 10)
        for _ in range(self.steps):
            waveform = pulse.interpolate(blocks)
            cut_off = waveform * (1 - (power(waveform) / level).clamp_min(1).rsqrt())
            correction = pulse.decimate(cut_off)
            if occupied is not None:
                correction = torch.fft.ifft(torch.fft.fft(correction) * occupied)
            blocks = blocks - step_size(link.pulses) * correction
        return blocks.flatten(-2)


def step_size(pulses: Pulses) -> Scalar:
    """The pulse and its adjoint together have a gain of Q/ξ in the band."""
    return _OVERSHOOT * pulses.xi / pulses.oversampling

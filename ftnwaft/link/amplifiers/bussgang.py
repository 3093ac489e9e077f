"""The split of an amplifier's output into a linear part and uncorrelated distortion."""

import torch
from torch import Tensor

from ftnwaft.link.amplifiers.base import MemorylessAmplifier
from ftnwaft.numerics.tensors import power


def gaussian_gain(amplifier: MemorylessAmplifier, drive: Tensor) -> Tensor:
    """κ̃ = E[f(γx)·x*] for x ~ CN(0, 1) and the drive γ: the paper's integral.

    With u = |x|² it is γ·∫ gain(γ²u)·u·exp(−u) du. Steps that are even in ln u resolve the knee at any
    back-off.
    """
    u = torch.linspace(-18, 4, 2048, dtype=torch.float64, device=drive.device).exp()
    density = u.square() * torch.exp(-u)
    return drive * (amplifier.gain(drive.square() * u) * density).sum() / density.sum()


def measured_gain(waveform: Tensor, amplified: Tensor) -> Tensor:
    """κ̃ as the least-squares gain from a waveform to the amplifier's output."""
    return (amplified * waveform.conj()).sum() / power(waveform).sum()

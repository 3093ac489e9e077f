"""Flattening a frame's short-time spectrum.

Unknown symbols reach the receiver through the channel, so they disturb little where it fades. A fit that weights
those places up sees the pilot far more clearly.
"""

import torch
from torch import Tensor

from ftnwaft.tensors import power, wrap_around

_WINDOWS = 8
_FLOOR = 0.01


def whitened(columns: Tensor, target: Tensor, max_delay: int, frames: Tensor) -> tuple[Tensor, Tensor]:
    """``columns`` ``[B, K, N]`` and ``target`` ``[B, N]`` whitened alike, in the ``frames`` ``[B, 1]`` marked."""
    n = target.shape[-1]
    hop = -(-n // _WINDOWS)
    window = torch.hann_window(2 * hop, dtype=target.real.dtype, device=target.device).sqrt()
    signals = wrap_around(torch.cat([columns, target.unsqueeze(1)], 1), 0, (_WINDOWS + 1) * hop - n)
    spectra = torch.fft.fft(signals.unfold(-1, 2 * hop, hop) * window)
    rough = power(spectra[:, -1:])
    # The true spectrum has no finer detail than the delays allow.
    lag = torch.fft.fftfreq(2 * hop, 1 / (2 * hop), dtype=window.dtype, device=window.device).abs()
    smooth = torch.fft.fft(torch.fft.ifft(rough) * (1 - lag / (2 * max_delay + 2)).clamp_min(0)).real
    level = rough.mean((2, 3), keepdim=True) + 1e-20
    weights = (smooth.clamp_min(0) / level + _FLOOR).reciprocal()
    weights = weights * level / ((weights * rough).mean((2, 3), keepdim=True) + 1e-20)
    pieces = torch.fft.ifft(spectra * weights.sqrt()) * window
    joined = (pieces[..., :hop] + pieces[..., hop:].roll(1, -2)).flatten(-2)[..., :n]
    return torch.where(frames.unsqueeze(-1), joined[:, :-1], columns), torch.where(frames, joined[:, -1], target)

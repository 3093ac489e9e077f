"""Per-layer values that follow each frame's own progress."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ftnwaft.receivers.unrolled import PerLayer

MIDDLE_VARIANCE, VARIANCE_FLOOR = 0.05, 1e-3


class Adaptation(nn.Module):
    """Shifts the logit of each value by a learned slope times ½·ln of the symbols' mean posterior variance.

    A frame in a deep fade and one that has nearly settled want different values in the same layer.
    """

    offset: Tensor

    def __init__(self, layers: int, parts: Sequence[PerLayer], learned: bool) -> None:
        super().__init__()
        self.ceilings, self.learned = [part.ceiling for part in parts], learned
        if learned:
            self.offset = nn.Parameter(torch.zeros(layers, len(parts)))
        else:
            self.register_buffer("offset", torch.zeros(layers, len(parts)), persistent=False)

    def forward(self, layer: int, values: Tensor, variance: Tensor) -> list[Tensor]:
        """The layer's ``values``, each as ``[B, 1]`` for frames of this ``variance``; unchanged unless learned."""
        if not self.learned:
            return list(values.unbind())
        progress = ((variance.detach() + VARIANCE_FLOOR) / MIDDLE_VARIANCE).log() / 2
        odds = (self.offset[layer].to(progress.dtype) * progress).exp().split(1, -1)
        parts = zip(values, self.ceilings, odds, strict=True)
        return [value * shift / (1 + value / ceiling * (shift - 1)) for value, ceiling, shift in parts]

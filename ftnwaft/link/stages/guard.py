"""The cyclic guard around a frame."""

import torch
from torch import Tensor, nn

from ftnwaft.numerics.tensors import wrap_around
from ftnwaft.schema.limits import checked


class Guard(nn.Module):
    """A cyclic prefix and suffix, counted in symbols.

    Args:
        prefix: Symbols ahead of the frame, 0 to 4,096.
        suffix: Symbols after it, 0 to 4,096.

    Examples:
        >>> Guard(prefix=2, suffix=1)(torch.arange(4))
        tensor([2, 3, 0, 1, 2, 3, 0])
    """

    def __init__(self, prefix: int, suffix: int) -> None:
        super().__init__()
        self.prefix = checked("link.prefix", prefix)
        self.suffix = checked("link.suffix", suffix)

    def forward(self, samples: Tensor) -> Tensor:
        """``[..., N]`` to ``[..., prefix + N + suffix]``."""
        return wrap_around(samples, self.prefix, self.suffix)

    def adjoint(self, guarded: Tensor) -> Tensor:
        """Add each guard onto the samples that it repeats.

        Args:
            guarded: Samples `[..., prefix + N + suffix]`.
        """
        n = guarded.shape[-1] - self.prefix - self.suffix
        source = torch.arange(-self.prefix, n + self.suffix, device=guarded.device) % n
        return guarded.new_zeros((*guarded.shape[:-1], n)).index_add(-1, source, guarded)

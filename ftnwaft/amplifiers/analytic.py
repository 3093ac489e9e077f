"""Memoryless amplifiers with a closed form."""

import torch
from torch import Tensor, nn

from ftnwaft.amplifiers.base import MemorylessAmplifier
from ftnwaft.limits import checked
from ftnwaft.tensors import Scalar


class LinearAmplifier(MemorylessAmplifier):
    """f(x) = x. The link still applies its back-off, so curves compare with a real amplifier's."""

    def __init__(self, saturation: Scalar = 1.0) -> None:
        super().__init__(checked("amplifier.saturation", saturation))

    def gain(self, input_power: Tensor) -> Tensor:
        return torch.ones_like(input_power)


class RappAmplifier(MemorylessAmplifier):
    """The solid-state model f(x) = x / (1 + (|x|/A_sat)^2p)^(1/2p).

    >>> RappAmplifier()(torch.tensor([1 + 0j]))
    tensor([0.8409+0.j])
    """

    def __init__(self, saturation: Scalar = 1.0, smoothness: Scalar = 2.0) -> None:
        super().__init__(checked("amplifier.saturation", saturation))
        self.smoothness = checked("amplifier.smoothness", smoothness)

    def gain(self, input_power: Tensor) -> Tensor:
        drive = input_power / self.saturation**2
        if not isinstance(self.smoothness, Tensor) and self.smoothness == 2:
            return (1 + drive.square()).rsqrt().sqrt()
        # In logarithms a sharp knee cannot overflow.
        exponent = self.smoothness * (drive + 1e-30).log()
        return torch.exp(nn.functional.softplus(exponent, threshold=40) / (-2 * self.smoothness))

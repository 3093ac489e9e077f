"""Memoryless amplifiers with a closed form."""

import math

import torch
from torch import Tensor, nn

from ftnwaft.link.amplifiers.base import MemorylessAmplifier
from ftnwaft.numerics.tensors import Scalar, phasor
from ftnwaft.schema.limits import checked


def _keeps_its_curve(amplifier: MemorylessAmplifier) -> bool:
    """A user's subclass may have changed it, and with it the closed form of its largest output."""
    return type(amplifier).__module__ == __name__


class _OfUnitGain(MemorylessAmplifier):
    def largest_output(self) -> Scalar:
        return self.saturation if _keeps_its_curve(self) else super().largest_output()


class LinearAmplifier(_OfUnitGain):
    """f(x) = x. The link still applies its back-off, so curves compare with a real amplifier's.

    Args:
        saturation: The input amplitude A_sat that 0 dB of back-off refers to, 0.001 to 1000.
    """

    def __init__(self, saturation: Scalar = 1.0) -> None:
        super().__init__(checked("amplifier.saturation", saturation))

    def gain(self, input_power: Tensor) -> Tensor:
        return torch.ones_like(input_power)


class RappAmplifier(_OfUnitGain):
    """The solid-state model [Rapp]: f(x) = x / (1 + (|x|/A_sat)^2p)^(1/2p).

    Args:
        saturation: The input amplitude A_sat that 0 dB of back-off refers to, 0.001 to 1000.
        smoothness: The sharpness p of the knee, 0.1 to 1000.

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


class SoftLimiter(_OfUnitGain):
    """Linear up to ``saturation`` and flat beyond: an ideally predistorted amplifier.

    Args:
        saturation: The input amplitude A_sat that 0 dB of back-off refers to, 0.001 to 1000.
    """

    def __init__(self, saturation: Scalar = 1.0) -> None:
        super().__init__(checked("amplifier.saturation", saturation))

    def gain(self, input_power: Tensor) -> Tensor:
        return (input_power / self.saturation**2).clamp_min(1).rsqrt()


class RappAmPmAmplifier(RappAmplifier):
    """Rapp's amplitude, and a phase that rises as ``phase_deg``·u/(1 + u).

    u = (|x|/(``phase_knee``·A_sat))^``phase_order``.

    Args:
        saturation: The input amplitude A_sat that 0 dB of back-off refers to, 0.001 to 1000.
        smoothness: The sharpness p of the knee, 0.1 to 1000.
        phase_deg: The phase shift far into saturation in degrees, −360 to 360.
        phase_knee: The input at which half of that shift is reached, as a multiple of A_sat, 0.001 to 1000.
        phase_order: How steeply the phase rises there, 0.1 to 100.
    """

    def __init__(
        self,
        saturation: Scalar = 1.0,
        smoothness: Scalar = 2.0,
        phase_deg: Scalar = 15.0,
        phase_knee: Scalar = 1.0,
        phase_order: Scalar = 4.0,
    ) -> None:
        super().__init__(saturation, smoothness)
        self.phase_deg = checked("amplifier.phase_deg", phase_deg)
        self.phase_knee = checked("amplifier.phase_knee", phase_knee)
        self.phase_order = checked("amplifier.phase_order", phase_order)

    def gain(self, input_power: Tensor) -> Tensor:
        drive = input_power / (self.phase_knee * self.saturation) ** 2
        rise = torch.sigmoid(self.phase_order / 2 * (drive + 1e-30).log())
        return super().gain(input_power) * phasor(self.phase_deg / 360 * rise)


class SalehAmplifier(MemorylessAmplifier):
    """A travelling-wave tube [Saleh81]: amplitude α_a·r/(1 + β_a·r²) and phase α_φ·r²/(1 + β_φ·r²), in radians.

    Back-off refers to the input 1/√β_a, where the output peaks.

    Args:
        alpha_a: The small-signal gain α_a as a ratio of amplitudes, 0.001 to 1000.
        beta_a: The compression β_a per unit of input power, 0.001 to 1000.
        alpha_phi: The small-signal phase shift α_φ in radians per unit of input power, −1000 to 1000.
        beta_phi: How soon the phase levels off, β_φ, per unit of input power, 0 to 1000.
    """

    def __init__(
        self, alpha_a: Scalar = 2.1587, beta_a: Scalar = 1.1517, alpha_phi: Scalar = 4.0033, beta_phi: Scalar = 9.104
    ) -> None:
        super().__init__()
        self.alpha_a = checked("amplifier.alpha_a", alpha_a)
        self.beta_a = checked("amplifier.beta_a", beta_a)
        self.alpha_phi = checked("amplifier.alpha_phi", alpha_phi)
        self.beta_phi = checked("amplifier.beta_phi", beta_phi)

    def reference_input(self) -> Scalar:
        reference: Scalar = self.beta_a**-0.5
        return reference

    def largest_output(self) -> Scalar:
        return self.alpha_a * self.reference_input() / 2 if _keeps_its_curve(self) else super().largest_output()

    def gain(self, input_power: Tensor) -> Tensor:
        phase = self.alpha_phi * input_power / (1 + self.beta_phi * input_power)
        return self.alpha_a / (1 + self.beta_a * input_power) * phasor(phase / (2 * math.pi))

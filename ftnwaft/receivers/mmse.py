"""The linear MMSE baseline."""

import torch
from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.limits import checked
from ftnwaft.link import Link
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.least_squares import solve_regularised
from ftnwaft.receivers.observation import Observation
from ftnwaft.receivers.projection import MIN_PRECISION
from ftnwaft.tensors import Scalar, power, reverse

_MAX_STEPS = 4000


class Mmse(Receiver):
    """x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·r for A = κ̃HGW, solved to ``tolerance`` and made unbiased before slicing.

    The mean distortion power is added to σ² unless ``distortion_as_noise`` is off. Each symbol's bias
    comes from the channel's time-frequency response, since the exact one needs the dense inverse.
    """

    def __init__(self, link: Link, *, distortion_as_noise: bool = True, tolerance: float = 1e-6) -> None:
        super().__init__(link)
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)
        self.tolerance = checked("receiver.tolerance", tolerance)

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        observation = Observation(self.link, received, channel, noise_variance)
        noise = self._noise(observation)
        gain, error = _symbol_gain_and_error(observation, noise)
        symbols = self._estimate(observation, noise) / gain
        constellation = self.link.constellation
        return Detection(symbols, constellation.decide(symbols), constellation.llr(symbols, error / gain))

    def equalise(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Tensor:
        """The LMMSE estimate ``[B, N]`` itself, with its bias."""
        observation = Observation(self.link, received, channel, noise_variance)
        return self._estimate(observation, self._noise(observation))

    def _noise(self, observation: Observation) -> Tensor:
        return observation.noise_variance + self.distortion_as_noise * observation.distortion_power

    def _estimate(self, observation: Observation, noise: Tensor) -> Tensor:
        steps = 1 if noise.is_meta else _MAX_STEPS
        samples = solve_regularised(observation, observation.received, noise, steps, tolerance=self.tolerance)
        return observation.waft.adjoint(samples)


def _symbol_gain_and_error(observation: Observation, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each symbol's gain μ and mean squared error 1 − μ, ``[B, N]``. Neither is taken by subtraction."""
    ridge, n = noise.unsqueeze(-1), observation.link.n
    inverse = 1 / (observation.local_gain + ridge)
    by_time = torch.stack([(observation.local_gain * inverse).mean(-1), (ridge * inverse).mean(-1)])
    local = by_time[..., torch.arange(n, device=noise.device) * by_time.shape[-1] // n]
    # Branches 0 and 2 place a symbol at one instant; the chirps of 1 and 3 sweep the whole plane.
    c0, c1, c2, c3 = power(observation.waft.weights)
    gain, error = c0 * local + c2 * reverse(local) + (c1 + c3) * by_time.mean(-1, keepdim=True)
    return gain.clamp_min(MIN_PRECISION), error

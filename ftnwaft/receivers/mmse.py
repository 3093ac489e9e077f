"""The linear MMSE baseline."""

from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.limits import checked
from ftnwaft.link import Link
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.observation import Observation
from ftnwaft.tensors import Scalar

MAX_STEPS = 4000


class Mmse(Receiver):
    """x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·r for A = κ̃HGW, solved to ``tolerance`` and made unbiased before slicing.

    The residual is brought below ``tolerance``·σ², which bounds the error of x̂ at any SNR.
    The mean distortion power is added to σ² unless ``distortion_as_noise`` is off. Each symbol's bias
    comes from the channel's time-frequency response, since the exact one needs the dense inverse.
    """

    def __init__(self, link: Link, *, distortion_as_noise: bool = True, tolerance: float = 1e-4) -> None:
        super().__init__(link)
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)
        self.tolerance = checked("receiver.tolerance", tolerance)

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        observation = Observation(self.link, received, channel, noise_variance)
        gain, error = symbol_gain_and_error(observation, self._noise(observation))
        return self._detection(self._estimate(observation) * gain.reciprocal(), error / gain)

    def equalise(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Tensor:
        """The LMMSE estimate ``[B, N]`` itself, with its bias."""
        observation = Observation(self.link, received, channel, noise_variance)
        return self._estimate(observation)

    def _noise(self, observation: Observation) -> Tensor:
        return observation.disturbance(self.distortion_as_noise)

    def _estimate(self, observation: Observation) -> Tensor:
        noise = self._noise(observation)
        samples = solve_regularised(
            observation, observation.received, noise, MAX_STEPS, self.tolerance * noise.detach()
        )
        return observation.waft.adjoint(samples)

    def _detection(self, symbols: Tensor, variance: Tensor) -> Detection:
        constellation = self.link.constellation
        return Detection(symbols, constellation.decide(symbols), constellation.llr(symbols, variance))

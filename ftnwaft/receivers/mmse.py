"""The linear MMSE baseline."""

from torch import Tensor, nn

from ftnwaft.limits import checked
from ftnwaft.receivers.model.least_squares import solve_regularised
from ftnwaft.receivers.model.messages import Gaussian, LayerOutput
from ftnwaft.receivers.model.observation import Observation

MAX_STEPS = 4000


class MmseStep(nn.Module):
    """x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·r for A = κ̃HGW.

    The residual is brought below ``tolerance``·σ², which bounds the error of x̂ at any SNR.
    The mean distortion power is added to σ² unless ``distortion_as_noise`` is off. Each symbol's bias
    comes from the channel's time-frequency response, since the exact one needs the dense inverse.
    """

    def __init__(self, distortion_as_noise: bool, tolerance: float) -> None:
        super().__init__()
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)
        self.tolerance = checked("receiver.tolerance", tolerance)

    def estimate(self, observation: Observation) -> Tensor:
        noise = observation.disturbance(self.distortion_as_noise)
        samples = solve_regularised(
            observation, observation.received, noise, MAX_STEPS, self.tolerance * noise.detach()
        )
        return observation.modulator.adjoint(samples)

    def unbiased(self, observation: Observation) -> LayerOutput:
        gain, error = observation.symbol_gain_and_error(observation.disturbance(self.distortion_as_noise))
        symbols = self.estimate(observation) * gain.reciprocal()
        return LayerOutput(symbols, Gaussian(symbols, error / gain))

"""The linear MMSE baseline."""

from torch import Tensor

from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.link import Link
from ftnwaft.numerics.tensors import Scalar
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.model.least_squares import solve_regularised
from ftnwaft.receivers.model.messages import Detection, Gaussian, LayerOutput
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.schema.limits import checked

MAX_STEPS = 4000  # of the solver; it ends far sooner on all but nearly singular channels


class Mmse(Receiver):
    """The linear MMSE baseline, made unbiased before slicing: x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·r for A = κ̃HGW.

    The residual is brought below ``tolerance``·σ², which bounds the error of x̂ at any SNR. Each symbol's bias comes
    from the channel's time-frequency response, since the exact one needs the dense inverse.

    Args:
        link: The link whose frames it detects.
        distortion_as_noise: Whether the mean distortion power counts as noise.
        tolerance: The solver's relative error, above 0 and at most 0.1.
    """

    def __init__(self, link: Link, *, distortion_as_noise: bool = True, tolerance: float = 1e-4) -> None:
        super().__init__(link)
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)
        self.tolerance = checked("receiver.tolerance", tolerance)

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        output = self.unbiased(self.observe(received, channel, noise_variance).in_blocks())
        return output.of_frames(len(received)).detection(self.link.constellation)

    def equalise(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Tensor:
        """The LMMSE estimate ``[B, N]`` itself, with its bias."""
        return self.estimate(self.observe(received, channel, noise_variance))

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

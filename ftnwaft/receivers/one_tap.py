"""OFDM's usual equaliser."""

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.link import Link
from ftnwaft.numerics.tensors import Scalar, power
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.model.gains import pulse_response, response
from ftnwaft.receivers.model.messages import MIN_PRECISION, Detection, Gaussian, LayerOutput
from ftnwaft.receivers.model.observation import Observation


class OneTap(Receiver):
    """OFDM's usual receiver: one complex gain for each subcarrier. It takes all interference for noise.

    Args:
        link: A link whose modulator is `Ofdm`.
    """

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        if not link.modulator.has_subcarriers:
            raise InputError("The receiver one_tap needs modulator=ofdm. For any other, use mmse.")

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        return one_tap(self.observe(received, channel, noise_variance)).detection(self.link.constellation)


def one_tap(observation: Observation) -> LayerOutput:
    """z = Σ H*·Y/Σ|H|² on each subcarrier, summed over the antennas, with H the mean over the OFDM symbol.

    Its variance counts the noise, the interference that the channel's motion about H causes, and the distortion.
    """
    rows = observation.rows
    grid = observation.footprint
    times = grid.times
    frequencies = grid.frequencies
    (region,) = grid.regions
    assert frequencies is not None
    blocks = region.cells[0]
    delays = observation.channel.delays
    gains = rows.recorded(observation.channel.gains)
    steady = gains.unflatten(-1, (blocks, -1)).mean(-1)
    pulses = pulse_response(observation.isi, frequencies)
    motion = gains.index_select(-1, times) - steady.repeat_interleave(len(times) // blocks, -1)
    channel, moving = (response(part, delays, frequencies) * pulses.to(gains.dtype) for part in (steady, motion))
    weights = 1 / (rows.repeated(observation.noise_variance) + region.cell_means(power(moving)))
    channel, weights = (one.index_select(-1, region.places) for one in (channel.flatten(1), weights))
    seen = observation.modulator.adjoint(rows.recorded(rows.split(observation.received)))
    variance = 1 / rows.summed(weights * power(channel)).clamp_min(MIN_PRECISION)
    symbols = variance * rows.summed(weights * channel.conj() * seen)
    distortion = observation.transmitter.by_frame(observation.transmitter.distortion_ratio)
    return LayerOutput(symbols, Gaussian(symbols, variance + distortion))

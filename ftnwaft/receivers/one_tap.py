"""OFDM's usual equaliser."""

from ftnwaft.receivers.model.gains import pulse_response, response
from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian, LayerOutput
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.tensors import power


def one_tap(observation: Observation) -> LayerOutput:
    """z = Σ H*·Y/Σ|H|² on each subcarrier, summed over the antennas, with H the mean over the OFDM symbol.

    Its variance counts the noise, the interference that the channel's motion about H causes, and the distortion.
    """
    rows, grid = observation.rows, observation.footprint
    times, frequencies, (region,) = grid.times, grid.frequencies, grid.regions
    assert frequencies is not None
    blocks, delays = region.cells[0], observation.channel.delays
    gains = rows.recorded(observation.channel.gains)
    steady, pulses = gains.unflatten(-1, (blocks, -1)).mean(-1), pulse_response(observation.isi, frequencies)
    motion = gains.index_select(-1, times) - steady.repeat_interleave(len(times) // blocks, -1)
    channel, moving = (response(part, delays, frequencies) * pulses.to(gains.dtype) for part in (steady, motion))
    weights = 1 / (rows.repeated(observation.noise_variance) + region.cell_means(power(moving)))
    channel, weights = (one.index_select(-1, region.places) for one in (channel.flatten(1), weights))
    seen = observation.modulator.adjoint(rows.recorded(rows.split(observation.received)))
    variance = 1 / rows.summed(weights * power(channel)).clamp_min(MIN_PRECISION)
    symbols = variance * rows.summed(weights * channel.conj() * seen)
    distortion = observation.transmitter.by_frame(observation.transmitter.distortion_ratio)
    return LayerOutput(symbols, Gaussian(symbols, variance + distortion))

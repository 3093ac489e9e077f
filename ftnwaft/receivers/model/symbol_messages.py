"""Messages through κ̃HGW as a single layer, in which each symbol has the gain and the variance of its own footprint."""

import torch
from torch import Tensor

from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian, neighbourhood
from ftnwaft.receivers.model.observation import Observation

MOTION_RIDGE = 0.3
"""Of the gain's variance in time. One filter for a whole block cannot follow that, so it inverts less deeply."""
SEAM_RIDGE = 0.5
"""Of the channel's power. A seam leaks into the empty bins, which must not be raised. A quarter to all of it served."""
TELLING_SHARE = 0.15
"""Of the gain's variance over the frame. If so much lies between the symbols, they need gains of their own."""
LEAST_RIDGE = 1e-6  # of the received power; below it the bins' gains are rounding errors


def match_symbols(
    observation: Observation, error: Tensor, noise: Tensor, variance: Tensor, ridge: Tensor | None = None
) -> Gaussian:
    """μ_x^pri − μ_x and ν_x^pri from the matched filter (κ̃HGW)ᴴ·error, made unbiased for each symbol.

    With a ``ridge``, a one-tap equaliser 1/(|HG|² + ridge) weights each DFT bin of the matched filter's output.
    """
    matched = observation.adjoint(error)
    weights = None
    if ridge is not None:
        weights = (observation.spectra.gain + ridge).reciprocal()
        matched = observation.linear.weighted(matched, weights)
    if observation.footprint.is_local:
        gain, passed = _through_own_footprint(observation, weights, noise, variance)
    else:
        gain, passed = _through_whole_band(observation, weights, noise, variance)
    inverse = gain.reciprocal()
    return Gaussian(observation.modulator.adjoint(matched) * inverse, passed * inverse)


def own_gain_share(observation: Observation) -> Tensor:
    """How much ``[B, 1]`` of a message :func:`match_symbols` should give, and not the paper's layers.

    Those give all symbols one gain, but converge faster. So it is all of it where the symbols' gains differ, as in
    OFDM, and none where each symbol meets the whole channel.
    """
    between = observation.mean_symbol_gain.var(-1, correction=0, keepdim=True)
    total = observation.symbol_gain.flatten(1).var(-1, correction=0, keepdim=True)
    return (between / (TELLING_SHARE * total + MIN_PRECISION)).clamp_max(1)


def equaliser_ridge(observation: Observation, error: Tensor, noise: Tensor, variance: Tensor, factor: Tensor) -> Tensor:
    """``factor`` times what disturbs the symbols, over their variance. The ``error`` shows if that is understated."""
    channel = observation.channel_power
    unexplained = (observation.total_power(error) - observation.rows.antennas * noise).relu()
    uncertain = variance.mean(-1, keepdim=True) + unexplained / (channel + MIN_PRECISION) + LEAST_RIDGE
    unequalised = observation.distortion_power + MOTION_RIDGE * observation.spectra.motion * channel
    ridge = factor * (noise / uncertain + unequalised).detach() + LEAST_RIDGE
    layout = observation.rows.layout
    return ridge + SEAM_RIDGE * channel.detach() if layout is not None and layout.has_seam else ridge


def _through_own_footprint(
    observation: Observation, weights: Tensor | None, noise: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Each symbol's gain, and the power of the noise and interference beside it, over that gain.

    A gain that is even over a symbol's footprint keeps it apart from its neighbours, so they interfere by its variance.
    """
    on_grid = 1.0 if weights is None else observation.spectra.on_grid(weights)
    through = observation.symbol_gain * on_grid + MIN_PRECISION
    gain, squared, noise_gain = observation.footprint.symbol_means(through, through.square(), through * on_grid)
    interference = (squared / gain - gain).relu() * neighbourhood(variance)
    return gain, noise * (noise_gain / gain) + interference


def _through_whole_band(
    observation: Observation, weights: Tensor | None, noise: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for symbols that all meet the whole channel."""
    spectra = observation.spectra
    weights = torch.ones_like(noise) if weights is None else weights
    through = spectra.gain * weights + MIN_PRECISION
    gain, squared, noise_gain = (part.mean(-1, keepdim=True) for part in (through, through.square(), through * weights))
    moving = spectra.motion * observation.channel_power * noise_gain  # a bin's gain varies in step with its mean
    interference = ((squared + moving) / gain - gain).relu() * variance.mean(-1, keepdim=True)
    return gain, noise * (noise_gain / gain) + interference

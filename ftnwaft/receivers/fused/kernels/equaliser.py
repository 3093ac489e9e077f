"""``model.symbol_messages`` for one frame whose symbols all meet the whole channel."""

from ftnwaft.numerics.jit import compiled, inlined
from ftnwaft.receivers.fused.host.model import Array, Model, Record
from ftnwaft.receivers.fused.kernels.least_squares import transformed
from ftnwaft.receivers.fused.kernels.modulators import modulate
from ftnwaft.receivers.fused.kernels.operators import Taps, channel_adjoint
from ftnwaft.receivers.fused.kernels.vectors import AHEAD, BACK, ONE, ZERO, Real, empty, f32, inner
from ftnwaft.receivers.model.messages import MIN_PRECISION
from ftnwaft.receivers.model.symbol_messages import LEAST_RIDGE, MOTION_RIDGE


@compiled
def equaliser_ridge(powers: Record, error: Array, noise: Real, variance: Real, factor: Real) -> Real:
    unexplained = max(inner(error, error) / f32(error.shape[1]) - noise, ZERO)
    uncertain = variance + unexplained / (powers.channel + MIN_PRECISION) + LEAST_RIDGE
    unequalised = powers.distortion + MOTION_RIDGE * powers.motion * powers.channel
    return f32(factor * (noise / uncertain + unequalised) + LEAST_RIDGE)


@inlined
def match_symbols(
    model: Model, taps: Taps, bin_gain: Array, powers: Record, error: Array, noise: Real, variance: Real, ridge: Real
) -> tuple[Array, Real]:
    """The correction, and its one variance."""
    n = len(bin_gain)
    weights = empty(1, n)[0]
    gain = ZERO
    squared = ZERO
    noise_gain = ZERO
    for i in range(n):
        weights[i] = ONE / (bin_gain[i] + ridge)
        through = bin_gain[i] * weights[i] + f32(MIN_PRECISION)
        gain += through
        squared += through * through
        noise_gain += through * weights[i]
    inverse = f32(n) / gain
    for i in range(n):
        weights[i] *= inverse
    spectrum = transformed(channel_adjoint(model, taps, error), model.isi_response, n, AHEAD)
    interference = max((squared + powers.motion * powers.channel * noise_gain) / gain - gain / f32(n), ZERO) * variance
    return modulate(model, transformed(spectrum, weights, n, BACK), BACK), (
        noise * noise_gain / gain + interference
    ) * inverse

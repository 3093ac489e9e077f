"""The unbiased LMMSE estimate, one frame at a time."""

from ftnwaft.numerics.jit import kernel
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.kernels.least_squares import solve_regularised, symbol_gain_and_error
from ftnwaft.receivers.fused.kernels.modulators import modulate
from ftnwaft.receivers.fused.kernels.operators import active_taps
from ftnwaft.receivers.fused.kernels.vectors import BACK, ZERO, Real, filled, planar


@kernel
def run_frames(
    model: Model,
    steps: int,
    tolerance: Real,
    received: Array,
    gains: Array,
    noise_variance: Array,
    local_gain: Array,
    spectral_gain: Array,
    symbols: Array,
    message_mean: Array,
    message_variance: Array,
) -> None:
    start = filled(2, model.n, ZERO)
    for frame in range(len(received)):
        taps = active_taps(gains[frame], model.delays)
        observed = planar(received[frame])
        noise = noise_variance[frame]
        ridge = filled(1, start.shape[1], noise)[0]
        samples = solve_regularised(model, taps, spectral_gain[frame], observed, ridge, steps, start, tolerance * noise)
        estimate = modulate(model, samples, BACK)
        shares = symbol_gain_and_error(model, local_gain[frame], ridge)
        for i in range(symbols.shape[1]):
            symbols[frame, i] = message_mean[frame, i] = complex(
                estimate[0, i] / shares[0, i], estimate[1, i] / shares[0, i]
            )
            message_variance[frame, i] = shares[1, i] / shares[0, i]

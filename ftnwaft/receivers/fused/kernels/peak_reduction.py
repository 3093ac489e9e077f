"""``ClipAndFilter``, for one frame."""

import numpy as np

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.kernels.vectors import ONE, ZERO, add_filtered, filled, filtered, mix


@compiled
def with_peaks_reduced(model: Model, samples: Array) -> Array:
    result = samples.copy()
    for first in range(0, samples.shape[1], model.block):
        block = samples[:, first : first + model.block].copy()
        for _ in range(model.peaks.steps):
            block = mix(ONE, block, -model.peaks.step_size, _on_occupied_bins(model, _cut_off(model, block)))
        for row in range(2):
            for i in range(model.block):
                result[row, first + i] = block[row, i]
    return result


@compiled
def _cut_off(model: Model, block: Array) -> Array:
    """What lies above the level, after the pulse's adjoint."""
    total = filled(2, block.shape[1], ZERO)
    for phase in range(len(model.transmit)):
        x = filtered(block, model.transmit[phase], model.pulse_centre)
        for i in range(block.shape[1]):
            over = max((x[0, i] * x[0, i] + x[1, i] * x[1, i]) / model.peaks.level, ONE)
            share = ONE - ONE / np.sqrt(over)
            x[0, i] *= share
            x[1, i] *= share
        add_filtered(total, x, model.peaks.adjoint[phase], model.pulse_centre)
    return total


@compiled
def _on_occupied_bins(model: Model, block: Array) -> Array:
    occupied = model.peaks.occupied
    if not len(occupied):
        return block
    values = np.empty(len(occupied), np.complex64)
    for i in range(len(values)):
        values[i] = complex(block[0, i], block[1, i])
    spectrum = np.fft.fft(values)
    for i in range(len(values)):
        spectrum[i] *= occupied[i]
    kept = np.fft.ifft(spectrum)
    for i in range(len(values)):
        block[0, i] = kept[i].real
        block[1, i] = kept[i].imag
    return block

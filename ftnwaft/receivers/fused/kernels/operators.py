"""The operators of :class:`Observation`, for one frame."""

from typing import NamedTuple

import numpy as np

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.kernels.peak_reduction import with_peaks_reduced
from ftnwaft.receivers.fused.kernels.vectors import (
    ONE,
    ZERO,
    add_filtered,
    empty,
    f32,
    filled,
    filtered,
    mix,
    unsigned,
    wrapped,
)


class Taps(NamedTuple):
    """The taps that one frame really has. Row d is at delays[d]; no delay exceeds ``reach`` in size.

    The antennas lie side by side in each row.
    """

    real: Array
    imag: Array
    delays: Array
    reach: int


@compiled
def active_taps(gains: Array, delays: Array) -> Taps:
    count = 0
    n = gains.shape[1]
    real = empty(len(delays), n)
    imag = empty(len(delays), n)
    kept = np.empty(len(delays), np.int64)
    reach = np.int64(0)
    for d in range(len(delays)):
        size = ZERO
        for i in range(n):
            real[count, i] = gains[d, i].real
            imag[count, i] = gains[d, i].imag
            size += abs(gains[d, i].real) + abs(gains[d, i].imag)
        if size > 0:
            kept[count] = delays[d]
            reach = max(reach, abs(delays[d]))
            count += 1
    return Taps(real, imag, kept[:count], reach)  # type: ignore[arg-type]


@compiled
def distortion_taps(model: Model, taps: Taps, bare: Array) -> tuple[Taps, Taps]:
    """The taps that distortion travels through, at whole delays and half a symbol later."""
    count = len(model.bare_delays)
    half = active_taps(bare[count:], model.bare_delays)
    return (active_taps(bare[:count], model.bare_delays) if count else taps), half


@compiled
def folded(padded: Array, reach: int) -> Array:
    """The adjoint of ``wrapped(x, reach, reach)``."""
    n = padded.shape[1] - 2 * reach
    result = empty(len(padded), n)
    for row in range(len(padded)):
        for i in range(n):
            result[row, i] = padded[row, unsigned(reach + i)]
        for i in range(reach):
            result[row, n - reach + i] += padded[row, i]
            result[row, i] += padded[row, reach + n + i]
    return result


@compiled
def channel_forward(taps: Taps, x: Array) -> Array:
    real = taps.real
    imag = taps.imag
    padded = wrapped(x, taps.reach, taps.reach)
    y = filled(2, real.shape[1], ZERO)
    for first in range(0, real.shape[1], x.shape[1]):
        for d in range(len(taps.delays)):
            shift = taps.reach - taps.delays[d]
            for i in range(x.shape[1]):
                j, k = unsigned(first + i), unsigned(shift + i)
                a = real[d, j]
                b = imag[d, j]
                re = padded[0, k]
                im = padded[1, k]
                y[0, j] += a * re - b * im
                y[1, j] += a * im + b * re
    return y


@compiled
def channel_adjoint(model: Model, taps: Taps, y: Array) -> Array:
    real = taps.real
    imag = taps.imag
    n = y.shape[1] // model.antennas
    padded = filled(2, n + 2 * taps.reach, ZERO)
    for first in range(0, y.shape[1], n):
        for d in range(len(taps.delays)):
            shift = taps.reach - taps.delays[d]
            for i in range(n):
                j, k = unsigned(first + i), unsigned(shift + i)
                a = real[d, j]
                b = imag[d, j]
                re = y[0, j]
                im = y[1, j]
                padded[0, k] += a * re + b * im
                padded[1, k] += a * im - b * re
    return folded(padded, taps.reach)


@compiled
def extended(model: Model, samples: Array) -> Array:
    """With the guards of a frame that is not cyclic."""
    if not len(model.source):
        return samples
    result = empty(2, len(model.source))
    for i, place in enumerate(model.source):
        value = model.source_phases[i] * complex(samples[0, place], samples[1, place])
        result[0, i] = value.real
        result[1, i] = value.imag
    return result


@compiled
def collected(model: Model, signal: Array) -> Array:
    if not len(model.source):
        return signal
    result = filled(2, model.n, ZERO)
    for i, place in enumerate(model.source):
        value = model.source_phases[i].conjugate() * complex(signal[0, i], signal[1, i])
        result[0, place] += value.real
        result[1, place] += value.imag
    return result


@compiled
def forward(model: Model, taps: Taps, samples: Array) -> Array:
    """H·G·s."""
    return channel_forward(taps, filtered(extended(model, samples), model.isi, model.isi_centre))


@compiled
def adjoint(model: Model, taps: Taps, samples: Array) -> Array:
    """Gᴴ·Hᴴ·y."""
    return collected(model, filtered(channel_adjoint(model, taps, samples), model.isi, model.isi_centre))


@compiled
def distortion_phases(model: Model, samples: Array, halves: bool, added: Array) -> tuple[Array, Array]:
    """d after the receive filter, on time and half a symbol late, for samples that include the pilot.

    ``added`` is what peak reduction has put into those samples, which is distortion too; or empty.
    """
    n = samples.shape[1]
    table = model.distortion_table
    steps = f32(table.shape[1] - 2)
    total = filled(2, n, ZERO)
    late = filled(2, n, ZERO)
    excess = filled(2, n, ZERO)
    cell = np.empty(n, np.uint32)
    fraction = empty(1, n)
    for phase in range(len(model.transmit)):
        x = filtered(samples, model.transmit[phase], model.pulse_centre)
        for i in range(n):
            amplitude = np.sqrt(x[0, i] * x[0, i] + x[1, i] * x[1, i])
            place = steps * amplitude / (ONE + amplitude)
            below = np.floor(place)
            cell[i] = np.int32(below)
            fraction[0, i] = place - below
        for part in range(len(table)):
            for i in range(n):
                j = min(unsigned(cell[i]), unsigned(table.shape[1] - 2))  # NaN must not read outside
                excess[part, i] = table[part, j] + fraction[0, i] * (table[part, j + unsigned(1)] - table[part, j])
        for i in range(n):
            re, im = x[0, i], x[1, i]
            x[0, i] = re * excess[0, i] - im * excess[1, i]
            x[1, i] = im * excess[0, i] + re * excess[1, i]
        if added.shape[1]:
            add_filtered(x, added, model.transmit[phase], model.pulse_centre)
        add_filtered(total, x, model.receive[phase], model.pulse_centre)
        if halves:
            add_filtered(late, x, model.late_receive[phase], model.pulse_centre + 1)
    return total, late


@compiled
def arrival(whole: Taps, half: Taps, phases: tuple[Array, Array]) -> Array:
    arrived = channel_forward(whole, phases[0])
    return mix(ONE, arrived, ONE, channel_forward(half, phases[1])) if len(half.delays) else arrived


@compiled
def distortion(model: Model, whole: Taps, half: Taps, samples: Array) -> Array:
    """d_eq."""
    added = empty(2, 0)
    if model.peaks.steps:
        reduced = with_peaks_reduced(model, samples)
        added = extended(model, mix(ONE, reduced, -ONE, samples))
        samples = reduced
    return arrival(whole, half, distortion_phases(model, extended(model, samples), len(half.delays) > 0, added))

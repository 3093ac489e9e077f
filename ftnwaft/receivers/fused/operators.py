"""The operators of :class:`Observation`, for one frame."""

from typing import NamedTuple

import numpy as np
from rocket_fft import c2c

from ftnwaft.receivers.fused.model import Array, Model
from ftnwaft.receivers.fused.vectors import (
    BACK,
    ONE,
    ZERO,
    Real,
    add_filtered,
    compiled,
    empty,
    f32,
    filled,
    filtered,
    mix,
    unsigned,
    wrapped,
)


class Taps(NamedTuple):
    """The taps that one frame really has. Row d is at delays[d]; no delay exceeds ``reach`` in size."""

    real: Array
    imag: Array
    delays: Array
    reach: int


@compiled
def active_taps(gains: Array, delays: Array) -> Taps:
    count, n = 0, gains.shape[1]
    real, imag, kept = empty(len(delays), n), empty(len(delays), n), np.empty(len(delays), np.int64)
    reach = np.int64(0)
    for d in range(len(delays)):
        size = ZERO
        for i in range(n):
            real[count, i], imag[count, i] = gains[d, i].real, gains[d, i].imag
            size += abs(gains[d, i].real) + abs(gains[d, i].imag)
        if size > 0:
            kept[count], reach = delays[d], max(reach, abs(delays[d]))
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
    padded, y = wrapped(x, taps.reach, taps.reach), filled(2, x.shape[1], ZERO)
    real, imag = taps.real, taps.imag
    for d in range(len(taps.delays)):
        shift = taps.reach - taps.delays[d]
        for i in range(x.shape[1]):
            a, b, re, im = real[d, i], imag[d, i], padded[0, unsigned(shift + i)], padded[1, unsigned(shift + i)]
            y[0, i] += a * re - b * im
            y[1, i] += a * im + b * re
    return y


@compiled
def channel_adjoint(taps: Taps, y: Array) -> Array:
    padded = filled(2, y.shape[1] + 2 * taps.reach, ZERO)
    real, imag = taps.real, taps.imag
    for d in range(len(taps.delays)):
        shift = taps.reach - taps.delays[d]
        for i in range(y.shape[1]):
            a, b, re, im = real[d, i], imag[d, i], y[0, i], y[1, i]
            padded[0, unsigned(shift + i)] += a * re + b * im
            padded[1, unsigned(shift + i)] += a * im - b * re
    return folded(padded, taps.reach)


@compiled
def forward(model: Model, taps: Taps, samples: Array) -> Array:
    """H·G·s."""
    return channel_forward(taps, filtered(samples, model.isi, model.isi_centre))


@compiled
def adjoint(model: Model, taps: Taps, samples: Array) -> Array:
    """Gᴴ·Hᴴ·y."""
    return filtered(channel_adjoint(taps, samples), model.isi, model.isi_centre)


@compiled
def _chirped(chirp: Array, x: Array) -> Array:
    result = np.empty(len(chirp), np.complex64)
    for i in range(len(chirp)):
        result[i] = chirp[i] * complex(x[0, i], x[1, i])
    return result


@compiled
def _unchirped(chirp: Array, x: Array) -> Array:
    result = empty(2, len(chirp))
    for i in range(len(chirp)):
        value = chirp[i].conjugate() * x[i]
        result[0, i], result[1, i] = value.real, value.imag
    return result


@compiled
def _add_with_reversed(total: Array, a: Real, x: Array, b: Real, y: Array) -> None:
    """total += a·x + b·F²y."""
    n = len(x)
    total[0] += a * x[0] + b * y[0]
    for i in range(1, n):
        total[unsigned(i)] += a * x[unsigned(i)] + b * y[unsigned(n - i)]


@compiled
def _sum_of_branches(chirp: Array, w: Array, z0: Array, z1: Array, z2: Array, z3: Array, ahead: bool) -> Array:
    """Λᴴ·Σ w_k·Fᵏ·z_k, with Fᴴ in place of F unless ``ahead``."""
    odd, total, axes = np.zeros(len(chirp), np.complex64), np.empty(len(chirp), np.complex64), np.zeros(1, np.int64)
    _add_with_reversed(odd, w[1], z1, w[3], z3)
    c2c(odd, total, axes, ahead, len(chirp) ** -0.5, 1)
    _add_with_reversed(total, w[0], z0, w[2], z2)
    return _unchirped(chirp, total)


@compiled
def _conjugates(weights: Array) -> Array:
    result = np.empty(4, np.complex64)
    for k in range(4):
        result[k] = weights[k].conjugate()
    return result


@compiled
def waft(model: Model, x: Array, ahead: bool) -> Array:
    """W·x, or Wᴴ·x unless ``ahead``."""
    z = _chirped(model.chirp, x)
    return _sum_of_branches(model.chirp, model.weights if ahead else _conjugates(model.weights), z, z, z, z, ahead)


@compiled
def waft_adjoint_of_branches(model: Model, real: Array, imag: Array) -> Array:
    """Σ B_kᴴ·z_k for the parts ``[4, N]`` of the z_k."""
    chirp = model.chirp
    z = np.empty((4, len(chirp)), np.complex64)
    for k in range(4):
        for i in range(len(chirp)):
            z[k, i] = chirp[i] * complex(real[k, i], imag[k, i])
    return _sum_of_branches(chirp, _conjugates(model.weights), z[0], z[1], z[2], z[3], BACK)


@compiled
def distortion_phases(model: Model, samples: Array, halves: bool) -> tuple[Array, Array]:
    """d after the receive filter, on time and half a symbol late, for samples that include the pilot."""
    n, table = samples.shape[1], model.distortion_table
    steps = f32(table.shape[1] - 2)
    total, late, excess = filled(2, n, ZERO), filled(2, n, ZERO), filled(2, n, ZERO)
    cell, fraction = np.empty(n, np.uint32), empty(1, n)
    for phase in range(len(model.transmit)):
        x = filtered(samples, model.transmit[phase], model.pulse_centre)
        for i in range(n):
            amplitude = np.sqrt(x[0, i] * x[0, i] + x[1, i] * x[1, i])
            place = steps * amplitude / (ONE + amplitude)
            below = np.floor(place)
            cell[i], fraction[0, i] = np.int32(below), place - below
        for part in range(len(table)):
            for i in range(n):
                j = min(unsigned(cell[i]), unsigned(table.shape[1] - 2))  # NaN must not read outside
                excess[part, i] = table[part, j] + fraction[0, i] * (table[part, j + unsigned(1)] - table[part, j])
        for i in range(n):
            re, im = x[0, i], x[1, i]
            x[0, i], x[1, i] = re * excess[0, i] - im * excess[1, i], im * excess[0, i] + re * excess[1, i]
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
    return arrival(whole, half, distortion_phases(model, samples, len(half.delays) > 0))

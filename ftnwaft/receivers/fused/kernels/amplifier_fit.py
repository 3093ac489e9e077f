"""``model.amplifier_terms`` and ``estimation.amplifier_fit`` for one frame. The weights are ``[2, 1, terms]``."""

import numpy as np

from ftnwaft.numerics.jit import compiled, inlined
from ftnwaft.receivers.fused.host.grid import Grid
from ftnwaft.receivers.fused.host.model import Array, Model
from ftnwaft.receivers.fused.kernels.matrices import correlation, flat, product, regularised_inverse
from ftnwaft.receivers.fused.kernels.operators import Taps, arrival, channel_adjoint
from ftnwaft.receivers.fused.kernels.tiles import join, power, split, times
from ftnwaft.receivers.fused.kernels.vectors import (
    ONE,
    ZERO,
    Real,
    add_filtered,
    empty,
    f32,
    filled,
    filtered,
    inner,
    mix,
    unsigned,
    wrapped,
)
from ftnwaft.receivers.model.amplifier_terms import IN_BAND, KNEE, LINEAR, ORDER, TERMS

_FIRST_LINEAR = LINEAR.start


@compiled
def _interleave(waveform: Array, phase: int, samples: Array) -> None:
    step = waveform.shape[1] // samples.shape[1]
    for part in range(2):
        for i in range(samples.shape[1]):
            waveform[part, unsigned(i * step + phase)] = samples[part, i]


@compiled
def received_phases(model: Model, waveform: Array, halves: bool) -> tuple[Array, Array]:
    step = len(model.transmit)
    n = waveform.shape[1] // step
    whole = filled(2, n, ZERO)
    late = filled(2, n, ZERO)
    one = empty(2, n)
    for phase in range(step):
        for part in range(2):
            for i in range(n):
                one[part, i] = waveform[part, unsigned(i * step + phase)]
        add_filtered(whole, one, model.receive[phase], model.pulse_centre)
        if halves:
            add_filtered(late, one, model.late_receive[phase], model.pulse_centre + 1)
    return whole, late


@inlined
def _departure(model: Model, grid: Grid, whole: Taps, half: Taps, samples: Array) -> Array:
    waveform = empty(2, samples.shape[1] * len(model.transmit))
    on_time, late = channel_adjoint(model, whole, samples), channel_adjoint(model, half, samples)
    for phase in range(len(model.transmit)):
        one = filtered(on_time, grid.receive_back[phase], grid.receive_back.shape[1] - 1 - model.pulse_centre)
        if len(half.delays):
            add_filtered(one, late, grid.late_back[phase], grid.late_back.shape[1] - 2 - model.pulse_centre)
        _interleave(waveform, phase, one)
    return waveform


@inlined
def expected_terms(model: Model, grid: Grid, sent: Array, root: Real) -> Array:
    """``[2, terms, Q·N]``, for samples ``sent`` that include the pilot and hold a share ``root``² of the power."""
    step = len(model.transmit)
    share = grid.data_share
    length = sent.shape[1] * step
    u = empty(2, length)
    terms = np.empty((2, TERMS, length), np.float32)
    for phase in range(step):
        _interleave(u, phase, filtered(mix(share / root, sent, ZERO, sent), model.transmit[phase], model.pulse_centre))
    place = power(u)
    before = filled(1, length, ZERO)
    term = filled(1, length, ONE)
    energy = inner(u, u) + f32(1e-12)
    cubed = root * root * root / share
    first = u
    for i in range(length):
        place[0, i] /= place[0, i] + f32(KNEE)
    for k in range(ORDER):
        centre = grid.recurrence[k, 0]
        back = grid.recurrence[k, 1]
        scale = ONE / grid.recurrence[k, 2]
        for i in range(length):
            before[0, i] = ((place[0, i] - centre) * term[0, i] - back * before[0, i]) * scale
            terms[0, k, i], terms[1, k, i] = cubed * before[0, i] * u[0, i], cubed * before[0, i] * u[1, i]
        before, term = term, before
        first = times(term, u) if k == 0 else first
    for k in range(ORDER, TERMS):
        lag = step if k >= TERMS - 2 else step // 2
        sign = ONE if (k - ORDER) % 2 else -ONE
        signal = wrapped(first if k < _FIRST_LINEAR else u, lag, lag)
        change = empty(2, length)
        for part in range(2):
            for i in range(length):
                early = signal[part, unsigned(i + 2 * lag)]
                middle = signal[part, unsigned(i + lag)]
                change[part, i] = early + sign * signal[part, i] - (ONE + sign) * middle
        along = flat(correlation(change.reshape(2, 1, length), u.reshape(2, 1, length)))
        re = along[0, 0] / energy
        im = along[1, 0] / energy
        scale = cubed if k < _FIRST_LINEAR else root / share
        for i in range(length):
            terms[0, k, i] = scale * (change[0, i] - re * u[0, i] + im * u[1, i])
            terms[1, k, i] = scale * (change[1, i] - re * u[1, i] - im * u[0, i])
    return terms


@inlined
def update_amplifier(
    model: Model,
    grid: Grid,
    weights: Array,
    terms: Array,
    channel: tuple[Taps, Taps],
    error: Array,
    tile_weights: Array,
    information: Real,
    step_size: Real,
) -> tuple[Array, Array, Real, Real]:
    """The new weights, what is left of the error, how many weights are determined, and the error's power."""
    (whole, half) = channel
    length = terms.shape[2]
    precision = grid.term_precision
    back = _departure(model, grid, whole, half, join(grid, tile_weights, error, length // len(model.transmit)))
    matched = flat(correlation(back.reshape(2, 1, length), terms))
    slope = mix(ONE, matched, -ONE, times(precision, flat(weights)))
    gram = correlation(terms, terms)
    for k in range(_FIRST_LINEAR):
        for part in range(2):
            for i in range(TERMS):
                gram[part, k, i] *= f32(IN_BAND**0.5)
                gram[part, i, k] *= f32(IN_BAND**0.5)
    covariance = regularised_inverse(gram, information / f32(length), precision[0])
    direction = product(slope.reshape(2, 1, TERMS), covariance)
    phases = received_phases(model, flat(product(direction, terms)), len(half.delays) > 0)
    change = split(grid, arrival(whole, half, phases))
    step = flat(direction)
    size = (
        step_size
        * inner(slope, step)
        / (inner(tile_weights, power(change)) + inner(precision, power(step)) + f32(1e-12))
    )
    fitted = ZERO
    error_power = ZERO
    for k in range(TERMS):
        fitted += min(max(ONE - covariance[0, k, k] * precision[0, k], ZERO), ONE)
        error_power += f32(IN_BAND) * covariance[0, k, k] if k < ORDER else ZERO
    return mix(ONE, flat(weights), size, step).reshape(2, 1, TERMS), mix(ONE, error, -size, change), fitted, error_power

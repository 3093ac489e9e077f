"""``estimation.channel_fit`` for one frame. The weights c_dq are ``[2, Q, D]``."""

from typing import NamedTuple

import numpy as np

from ftnwaft.numerics.jit import compiled, inlined
from ftnwaft.receivers.estimation.channel_fit import CG_STEPS, LEAKAGE, LEAST_LEFT, NEIGHBOURS
from ftnwaft.receivers.fused.host.grid import Grid
from ftnwaft.receivers.fused.host.model import Array
from ftnwaft.receivers.fused.host.plan import Values
from ftnwaft.receivers.fused.kernels.doppler_spectra import for_each_delay, learned, posterior
from ftnwaft.receivers.fused.kernels.matrices import correlation, flat, product, regularised_inverse, zeros
from ftnwaft.receivers.fused.kernels.operators import Taps, arrival
from ftnwaft.receivers.fused.kernels.tiles import join, power, split, times
from ftnwaft.receivers.fused.kernels.vectors import (
    AHEAD,
    BACK,
    ONE,
    ZERO,
    Real,
    empty,
    f32,
    filled,
    inner,
    mix,
    unsigned,
    wrapped,
)


class Prior(NamedTuple):
    powers: Array  # of the delays
    spectra: Array  # each delay's precision R⁻¹; empty unless they are learned


class Uncertainty(NamedTuple):
    """What an update leaves of the prior."""

    counts: Array  # of each delay
    information: Array  # [D, Q], where spectra are learned
    error_power: Real


@compiled
def fading(basis: Array, weights: Array, delays: Array, first: int, step: int) -> Taps:
    """The taps of every ``step``-th column of the weights, from ``first`` on."""
    real, imag = filled(len(delays), basis.shape[1], ZERO), filled(len(delays), basis.shape[1], ZERO)
    reach = np.int64(0)
    for d in range(len(delays)):
        reach = max(reach, abs(delays[d]))
        for q in range(len(basis)):
            re, im = weights[0, q, first + d * step], weights[1, q, first + d * step]
            for i in range(basis.shape[1]):
                real[d, i] += re * basis[q, i]
                imag[d, i] += im * basis[q, i]
    return Taps(real, imag, delays, reach)  # type: ignore[arg-type]


@compiled
def bare_taps(grid: Grid, weights: Array) -> tuple[Taps, Taps]:
    """At whole delays, and half a symbol later."""
    count = (weights.shape[2] + grid.phases - 1) // grid.phases
    zero = grid.phases * 0
    whole = fading(grid.basis, weights, np.arange(count), zero, grid.phases)
    return whole, fading(grid.basis, weights, np.arange(weights.shape[2] - count), zero + 1, grid.phases)


@compiled
def on_tiles(grid: Grid, weights: Array) -> Array:
    return flat(product(grid.tile_basis, product(weights, grid.steering)))


@compiled
def _gathered(grid: Grid, phases: tuple[Array, Array], tile_weights: Array, samples: Array, tiles: Array) -> Array:
    n = phases[0].shape[1]
    (_, count, size) = grid.steering.shape
    by_time = times(grid.samples, tiles).reshape(2, tiles.shape[1] // size, size)
    result = correlation(product(grid.tile_basis_t, by_time), grid.steering)
    back = join(grid, tile_weights, samples, n)
    matched = empty(2, n)
    reach = (count - 1) // grid.phases
    for phase in range(grid.phases):
        y = wrapped(phases[phase], reach, reach * 0)
        for d in range(phase, count, grid.phases):
            for i in range(n):
                j = unsigned(reach - d // grid.phases + i)
                matched[0, i] = back[0, i] * y[0, j] + back[1, i] * y[1, j]
                matched[1, i] = back[1, i] * y[0, j] - back[0, i] * y[1, j]
            for q in range(len(grid.basis)):
                re = ZERO
                im = ZERO
                for i in range(n):
                    re += grid.basis[q, i] * matched[0, i]
                    im += grid.basis[q, i] * matched[1, i]
                result[0, q, d] += re
                result[1, q, d] += im
    return flat(result)


@inlined
def _covariance(grid: Grid, powers: Array, information: Array) -> tuple[list[Array], Array]:
    """Also the share of each weight's variance that is left, ``[D, Q]``."""
    _, count, size = grid.steering.shape
    by_frequency = filled(1, size, ZERO)
    weighted = zeros(count, size)
    precision = np.empty(count, np.float32)
    for first in range(0, information.shape[1], size):
        for i in range(size):
            by_frequency[0, i] += information[0, unsigned(first + i)] * grid.samples[0, unsigned(first + i)]
    for part in range(2):
        for d in range(count):
            precision[d] = ONE / powers[d]
            for i in range(size):
                weighted[part, d, i] = by_frequency[0, i] * grid.steering[part, d, i]
    gram = correlation(weighted, grid.steering)
    floor = f32(LEAKAGE) * inner(information, grid.samples)
    for d in range(count):
        gram[0, d, d] += floor
    # These are the transposes of the torch version's, so that a row of weights multiplies them from the left.
    blocks = [regularised_inverse(gram, share, precision) for share in grid.shares]
    left = empty(count, len(blocks))
    for q, block in enumerate(blocks):
        for d in range(count):
            left[d, q] = min(max(block[0, d, d] * precision[d], f32(LEAST_LEFT)), ONE)
    return blocks, left


@inlined
def _uncertainty(grid: Grid, spectra: Array, blocks: list[Array], left: Array) -> tuple[Uncertainty, Array]:
    """Also the matrices that reshape the covariance for these ``spectra``."""
    count = len(left)
    information, variances, shaping = left[:0], left, spectra
    if len(spectra):
        information, variances, shaping = posterior(spectra, left)
    counts = np.zeros(count, np.float32)
    scale = np.empty(count, np.float32)
    error_power = ZERO
    for q, block in enumerate(blocks):
        for d in range(count):
            counts[d] += max(variances[d, q] * (ONE / left[d, q] - ONE), f32(1e-6))
            scale[d] = np.sqrt(variances[d, q] / left[d, q])
        for k in range(count):
            row = ZERO
            for d in range(count):
                i = unsigned(k * count + d)
                row += scale[d] * (block[0, k, d] * grid.overlap[0, i] + block[1, k, d] * grid.overlap[1, i])
            error_power += grid.shares[q] * scale[k] * row
    return Uncertainty(counts, information, max(error_power, ZERO)), shaping


@inlined
def _across_delays(blocks: list[Array], residual: Array) -> Array:
    count = blocks[0].shape[1]
    descent = filled(2, residual.shape[1], ZERO)
    for q, block in enumerate(blocks):
        for k in range(count):
            re, im = residual[0, q * count + k], residual[1, q * count + k]
            for d in range(count):
                descent[0, unsigned(q * count + d)] += re * block[0, k, d] - im * block[1, k, d]
                descent[1, unsigned(q * count + d)] += re * block[1, k, d] + im * block[0, k, d]
    return descent


@inlined
def update_channel(
    grid: Grid,
    weights: Array,
    prior: Prior,
    phases: tuple[Array, Array],
    error: Array,
    known: Real,
    evidence: tuple[Array, Array, Array],
) -> tuple[Array, Array, Uncertainty]:
    """The new weights, what is left of the error, and how uncertain the weights are."""
    (tile_weights, slope, curvature) = evidence
    (_, bases, count) = weights.shape
    powers, spectra = prior
    blocks, left = _covariance(grid, powers, mix(known, tile_weights, ONE, curvature))
    uncertainty, shaping = _uncertainty(grid, spectra, blocks, left)
    precision = empty(1, bases * count)
    found = flat(weights)
    for i in range(bases * count):
        precision[0, i] = ONE / powers[i % count]
    held = times(precision, for_each_delay(spectra, found, AHEAD))
    residual = mix(ONE, _gathered(grid, phases, tile_weights, error, slope), -ONE, held)
    direction = filled(2, bases * count, ZERO)
    energy = ONE
    for step in range(CG_STEPS):
        descent = _across_delays(blocks, for_each_delay(shaping, residual, BACK))
        descent = for_each_delay(shaping, descent, AHEAD)
        energy, previous = inner(residual, descent), energy
        direction = mix(ONE, descent, energy / (previous + f32(1e-20)), direction)
        whole, half = bare_taps(grid, direction.reshape(2, bases, count))
        change = split(grid, arrival(whole, half, phases))
        response = on_tiles(grid, direction.reshape(2, bases, count))
        held = times(precision, for_each_delay(spectra, direction, AHEAD))
        bend = inner(tile_weights, power(change)) + inner(times(grid.samples, curvature), power(response))
        length = energy / (bend + inner(direction, held) + f32(1e-20))
        found = mix(ONE, found, length, direction)
        error = mix(ONE, error, -length, change)
        if step < CG_STEPS - 1:
            image = _gathered(grid, phases, tile_weights, change, times(curvature, response))
            residual = mix(ONE, residual, -length, mix(ONE, image, ONE, held))
    return found.reshape(2, bases, count), error, uncertainty


@compiled
def learn_prior(
    grid: Grid, weights: Array, prior: Prior, uncertainty: Uncertainty, pooling: Real, visible: Real, values: Values
) -> Prior:
    count = len(prior.powers)
    middle = len(NEIGHBOURS) // 2
    found = flat(weights)
    held = for_each_delay(prior.spectra, found, AHEAD)
    counts = uncertainty.counts + grid.sparsity
    energies, powers = np.zeros(count, np.float32), np.empty(count, np.float32)
    for i in range(found.shape[1]):
        energies[i % count] += found[0, i] * held[0, i] + found[1, i] * held[1, i]
    for d in range(count):
        own = energies[d] / counts[d]
        energy = 0.0
        shared = 0.0
        for k in range(max(0, d - middle), min(count, d + middle + 1)):
            energy += NEIGHBOURS[k - d + middle] * energies[k]
            shared += NEIGHBOURS[k - d + middle] * counts[k]
        pooled = own + (grid.phases - 1) * pooling * (energy / shared - own)
        powers[d] = (
            min(pooled, 4) + values.power_floor * visible * np.exp(-values.delay_decay * d / grid.phases) + 1e-12
        )
    if not len(prior.spectra):
        return Prior(powers, prior.spectra)
    return Prior(powers, learned(grid.tones, found, held, prior.powers, uncertainty.information))

"""``estimation.doppler_spectra`` for one frame. The delays' matrices are ``[D, 2, Q, Q]``."""

import numpy as np

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.estimation.doppler_spectra import BETWEEN_TONES
from ftnwaft.receivers.fused.host.model import Array
from ftnwaft.receivers.fused.kernels.matrices import cholesky, correlation, regularised_inverse, zeros
from ftnwaft.receivers.fused.kernels.vectors import ONE, ZERO, Real, empty, f32, filled


@compiled
def of_scatter(delays: int, functions: int) -> Array:
    precision = np.zeros((delays, 2, functions, functions), np.float32)
    for d in range(delays):
        for q in range(functions):
            precision[d, 0, q, q] = ONE
    return precision


@compiled
def for_each_delay(matrices: Array, weights: Array, ahead: bool) -> Array:
    """The matrices if ``ahead``, else their adjoints, times flat ``weights``. Without any, the weights."""
    delays, _, functions, _ = matrices.shape
    if not delays:
        return weights
    result = filled(2, functions * delays, ZERO)
    for d in range(delays):
        for row in range(functions):
            for q in range(functions):
                re = matrices[d, 0, row, q] if ahead else matrices[d, 0, q, row]
                im = matrices[d, 1, row, q] if ahead else -matrices[d, 1, q, row]
                result[0, row * delays + d] += re * weights[0, q * delays + d] - im * weights[1, q * delays + d]
                result[1, row * delays + d] += re * weights[1, q * delays + d] + im * weights[0, q * delays + d]
    return result


@compiled
def posterior(precision: Array, left: Array) -> tuple[Array, Array, Array]:
    """The information and the variances, ``[D, Q]`` as ``left`` is, and the matrices that reshape the covariance."""
    delays, functions = left.shape
    information, variances = empty(delays, functions), empty(delays, functions)
    shaping = np.empty_like(precision)
    for d in range(delays):
        for q in range(functions):
            information[d, q] = ONE / left[d, q] - ONE
        covariance = regularised_inverse(precision[d], ONE, information[d])
        root = cholesky(covariance)
        for q in range(functions):
            variances[d, q] = covariance[0, q, q]
            scale = ONE / np.sqrt(left[d, q])
            for row in range(functions):
                shaping[d, 0, row, q], shaping[d, 1, row, q] = scale * root[0, row, q], scale * root[1, row, q]
    return information, variances, shaping


@compiled
def learned(tones: Array, weights: Array, held: Array, powers: Array, information: Array) -> Array:
    """The next precision. ``held`` is the last one times the flat ``weights``."""
    delays, functions = information.shape
    count = tones.shape[2]
    precision = np.empty((delays, 2, functions, functions), np.float32)
    matched, weighted = empty(2, functions), zeros(functions, count)
    scatter = np.empty(functions, np.float32)
    for d in range(delays):
        for part in range(2):
            for q in range(functions):
                i = q * delays + d
                matched[part, q] = (held[part, i] + information[d, q] * weights[part, i]) / np.sqrt(powers[d])
        shares = _path_shares(tones, matched, information[d])
        for part in range(2):
            for q in range(functions):
                for t in range(count):
                    weighted[part, q, t] = shares[t] * tones[part, q, t]
        scatter[:] = ONE - shares.sum()
        inverse = regularised_inverse(correlation(weighted, tones), ONE, scatter)
        for part in range(2):
            for row in range(functions):
                for q in range(functions):
                    precision[d, part, row, q] = inverse[part, row, q]
    return precision


@compiled
def _log_likelihood(energy: Real, seen: Real) -> Real:
    return energy / (1 + seen) - np.log1p(seen)


@compiled
def _path_shares(tones: Array, matched: Array, information: Array) -> Array:
    """In double precision: the odds are small differences of large likelihoods."""
    count = tones.shape[2]
    re, im, seen = np.zeros(count), np.zeros(count), np.zeros(count)
    common = -np.log(count)
    for q in range(len(information)):
        own, a, b = np.float64(information[q]), np.float64(matched[0, q]), np.float64(matched[1, q])
        energy = a * a + b * b
        common += _log_likelihood(BETWEEN_TONES * energy, BETWEEN_TONES * own) - _log_likelihood(energy, own)
        unblurred = 1 / (1 + BETWEEN_TONES * own)
        for t in range(count):
            re[t] += unblurred * (a * tones[0, q, t] + b * tones[1, q, t])
            im[t] += unblurred * (b * tones[0, q, t] - a * tones[1, q, t])
            seen[t] += unblurred * own * (tones[0, q, t] ** 2 + tones[1, q, t] ** 2)
    odds = np.empty(count)
    largest = 0.0
    for t in range(count):
        odds[t] = common + _log_likelihood(re[t] * re[t] + im[t] * im[t], seen[t])
        largest = max(largest, odds[t])
    total = np.exp(-largest)
    for t in range(count):
        odds[t] = np.exp(odds[t] - largest)
        total += odds[t]
    shares = np.empty(count, np.float32)
    for t in range(count):
        shares[t] = f32((1 - BETWEEN_TONES) * odds[t] / total)
    return shares

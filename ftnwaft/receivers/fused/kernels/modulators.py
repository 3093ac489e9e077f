"""The modulators, for one frame."""

import numpy as np
from rocket_fft import c2c

from ftnwaft.numerics.jit import compiled
from ftnwaft.receivers.fused.host.model import Array, Fourier, Model
from ftnwaft.receivers.fused.kernels.vectors import AHEAD, BACK, ZERO, Real, empty, filled, unsigned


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
        result[0, i] = value.real
        result[1, i] = value.imag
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
    odd = np.zeros(len(chirp), np.complex64)
    total = np.empty(len(chirp), np.complex64)
    axes = np.zeros(1, np.int64)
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
def _in_runs(values: Array, size: int, ahead: bool) -> None:
    if size > 1:
        runs = values.reshape(len(values) // size, size)
        c2c(runs, runs, np.ones(1, np.int64), ahead, size**-0.5, 1)


@compiled
def _fourier_forward(steps: Fourier, symbols: Array) -> Array:
    spread = _chirped(steps.symbol_phases, symbols)
    bins = np.zeros(len(steps.order), np.complex64)
    _in_runs(spread, steps.spreading, AHEAD)
    for i in range(len(spread)):
        bins[steps.places[i]] = spread[i]
    _in_runs(bins, steps.size, BACK)
    samples = empty(2, len(bins))
    for i in range(len(bins)):
        value = steps.sample_phases[i] * bins[steps.order[i]]
        samples[0, i] = value.real
        samples[1, i] = value.imag
    return samples


@compiled
def _fourier_adjoint(steps: Fourier, samples: Array) -> Array:
    bins, spread = np.empty(len(steps.order), np.complex64), np.empty(len(steps.symbol_phases), np.complex64)
    for i in range(len(bins)):
        bins[steps.order[i]] = steps.sample_phases[i].conjugate() * complex(samples[0, i], samples[1, i])
    _in_runs(bins, steps.size, AHEAD)
    for i in range(len(spread)):
        spread[i] = bins[steps.places[i]]
    _in_runs(spread, steps.spreading, BACK)
    return _unchirped(steps.symbol_phases, spread)


@compiled
def between_runs(model: Model, x: Array) -> Array:
    """The data's samples in their places in the frame."""
    if not len(model.data_places):
        return x
    result = filled(len(x), model.n, ZERO)
    for row in range(len(x)):
        for i, place in enumerate(model.data_places):
            result[row, unsigned(place)] = x[row, i]
    return result


@compiled
def without_runs(model: Model, x: Array) -> Array:
    if not len(model.data_places):
        return x
    result = empty(len(x), len(model.data_places))
    for row in range(len(x)):
        for i, place in enumerate(model.data_places):
            result[row, i] = x[row, unsigned(place)]
    return result


@compiled
def data_part(model: Model, samples: Array) -> Array:
    if len(model.data_places):
        return between_runs(model, without_runs(model, samples))
    return _fourier_forward(model.fourier, _fourier_adjoint(model.fourier, samples))


@compiled
def modulate(model: Model, x: Array, ahead: bool) -> Array:
    """W·x, or Wᴴ·x unless ``ahead``."""
    result = _modulate_data(model, x if ahead else without_runs(model, x), ahead)
    return between_runs(model, result) if ahead else result


@compiled
def _modulate_data(model: Model, x: Array, ahead: bool) -> Array:
    if model.fourier.size:
        return _fourier_forward(model.fourier, x) if ahead else _fourier_adjoint(model.fourier, x)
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

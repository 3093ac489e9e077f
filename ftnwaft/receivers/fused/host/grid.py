"""A joint estimator as the plain arrays that its kernel takes."""

from typing import NamedTuple

import numpy as np
import torch

from ftnwaft.receivers.estimation.amplifier_fit import term_precision
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.fused.host.model import Array, Model, as_array, as_planar, grouped
from ftnwaft.receivers.model.amplifier_terms import PRIOR_VARIANCES, recurrence
from ftnwaft.receivers.model.gains import gain_grid
from ftnwaft.receivers.model.transmitter import LearnedTransmitter


class Grid(NamedTuple):
    """What all frames share of a ``JointEstimator``. Complex matrices are ``[2, rows, columns]``."""

    window: Array
    samples: Array  # [1, tiles]
    pulses: Array  # [2, taps]: a symbol after both filters, on time and half a symbol late
    pulse_centre: int
    receive_back: Array  # the receive filters, reversed
    late_back: Array
    data_share: np.float32
    learns: bool  # the amplifier
    told_ratio: np.float32
    recurrence: Array
    term_precision: Array  # [1, terms]
    first_error_power: np.float32
    first_update: int  # above 0 where it goes on from an earlier pass
    phases: int  # of the delay grid; 0 if the channel is told, and all that follows is then empty
    pilot_strength: np.float32
    sparsity: np.float32
    tones: Array  # [Q, T]; empty unless Doppler spectra are learned
    basis: Array  # [Q, N], real
    shares: Array
    tile_basis: Array  # [times, Q]
    tile_basis_t: Array
    steering: Array  # [D, frequencies]
    overlap: Array  # the steering's own Gram matrix, flat
    combining: Array  # [D, combined taps]
    fine_basis: Array  # as tile_basis and steering, on the observation's grid
    fine_steering: Array


def grid_of(estimator: JointEstimator, model: Model) -> Grid:
    transmitter = estimator.transmitter
    tiles = estimator.tiles
    fit = estimator.fit
    learns = isinstance(transmitter, LearnedTransmitter)
    reach = transmitter.pulses.span + 1
    impulse = torch.eye(1, transmitter.n, dtype=torch.complex64)
    pulses = torch.cat(transmitter.filtered(transmitter.interpolate(impulse), halves=True)).real
    basis, steering, combining, fine_basis, fine_steering = torch.empty(0, transmitter.n), *[torch.empty(0, 0)] * 4
    if fit:
        times, frequencies = gain_grid(transmitter.n, fit.delays, impulse.device)
        basis = fit.basis.real
        steering = fit.steering
        combining = fit.combining
        fine_basis = basis[:, times].T
        fine_steering = fit.steering_for(frequencies)
    return Grid(
        window=as_array(tiles.window),
        samples=as_array(tiles.samples.expand(-1, tiles.size).reshape(1, -1)),
        pulses=grouped(pulses[:, torch.arange(reach, -reach - 1, -1)]),
        pulse_centre=reach,
        receive_back=np.ascontiguousarray(model.receive[:, ::-1]),
        late_back=np.ascontiguousarray(model.late_receive[:, ::-1]),
        data_share=np.float32(transmitter.data_share),
        learns=learns,
        told_ratio=np.float32(0 if learns else transmitter.distortion_ratio),
        recurrence=np.array(recurrence(), np.float32),
        term_precision=as_array(term_precision(torch.tensor([PRIOR_VARIANCES]), beside_a_fit=fit is not None)),
        first_error_power=np.float32(torch.as_tensor(transmitter.error_power).mean()),
        first_update=estimator.first_update,
        phases=fit.phases if fit else 0,
        pilot_strength=np.float32(float(estimator.pilot_strength) if fit else 0),
        sparsity=np.float32(fit.sparsity if fit else 0),
        tones=as_planar(fit.spectra.tones if fit and fit.spectra else torch.empty(0, 0)),
        basis=as_array(basis),
        shares=as_array(basis.square().mean(-1)),
        tile_basis=as_planar(basis[:, tiles.times].T),
        tile_basis_t=as_planar(basis[:, tiles.times]),
        steering=as_planar(steering),
        overlap=as_planar(fit.overlap.flatten() if fit else torch.empty(0)),
        combining=as_planar(combining),
        fine_basis=as_planar(fine_basis),
        fine_steering=as_planar(fine_steering),
    )

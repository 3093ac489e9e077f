"""A prior on a channel's weights that learns at which delays and Dopplers its paths lie. All antennas share it."""

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.receivers.estimation.channel_fit import NEIGHBOURS
from ftnwaft.tensors import phasor, power

# Set by hand on random links with short frames.
DECAY = 0.15  # of the first powers, for each symbol of delay
STEP = 0.5  # the exponent of MacKay's update; 1 would drop weak paths before the symbols can show them
TONES_A_CYCLE = 4
LEAST_TONE_SHARE = 1e-3  # of a delay's power, spread over all tones so that a dropped one can return
OFF_GRID_SHARE = 1e-4  # of a delay's power, for what the tones do not span


class PathPrior:
    """The weights c_dq of delay d have the covariance power_d·Σ_ν share_dν·t_ν·t_νᴴ, for tones t_ν in the basis.

    Powers and shares are found by sparse Bayesian learning [Tipping01]. A path has one Doppler, so where paths are few
    this leaves far fewer unknowns than a power for each delay alone.
    """

    def __init__(self, bounds: EstimatedCsi, basis: Tensor, instants: Tensor, frames: int, total: Tensor) -> None:
        doppler = bounds.max_doppler or 0.0
        count = int(2 * doppler * TONES_A_CYCLE) + 3
        dopplers = torch.linspace(-doppler, doppler, count, dtype=instants.dtype, device=instants.device)
        tones = phasor(dopplers[:, None] * instants / len(instants))
        self.tones = tones @ basis.mH / power(basis).sum(-1)
        """``[tones, Q]``."""
        self.pools = bool(bounds.fractional)
        self.profile = torch.exp(-DECAY * instants.new_tensor(bounds.delays))
        self.powers = (total * self.profile / self.profile.sum()).expand(frames, -1)
        self.shares = instants.new_full((frames, len(bounds.delays), count), 1 / count)
        self._set_precision()

    def learn(self, weights: Tensor, covariance: Tensor, pooling: Tensor, power_floor: Tensor) -> None:
        """From the posterior of the ``weights`` ``[B, antennas, D, Q]``, with a ``covariance`` for each delay.

        ``pooling`` shares the update among neighbouring delays, and ``power_floor`` lets a dropped delay return.
        """
        precision = self.precision.unsqueeze(1)
        pulled = (precision @ weights.unsqueeze(-1)).squeeze(-1)
        information = (precision - precision @ covariance @ precision).sum(1)
        counts = (information * self.covariance.mT).real.sum((-2, -1)).clamp_min(1e-9)
        energies = (pulled.conj() * weights).real.sum((1, 3)).clamp_min(0)
        powers = self.powers * (energies / counts) ** STEP
        if self.pools:
            pooled = _over_neighbours(energies * self.powers) / _over_neighbours(counts)
            powers = powers.lerp(pooled, pooling)
        self.powers = powers.clamp_max(4) + power_floor * self.profile + 1e-14

        found = power(pulled @ self.tones.mH).sum(1)
        expected = ((self.tones.conj() @ information) * self.tones).real.sum(-1).clamp_min(1e-12)
        shares = self.shares * (found / expected + 1e-9) ** STEP
        self.shares = shares / shares.sum(-1, keepdim=True) + LEAST_TONE_SHARE / len(self.tones)
        self._set_precision()

    def _set_precision(self) -> None:
        identity = torch.eye(self.tones.shape[-1], dtype=self.tones.dtype, device=self.tones.device)
        shape = (self.tones.T * self.shares.unsqueeze(-2)) @ self.tones.conj() + OFF_GRID_SHARE * identity
        self.covariance = self.powers[..., None, None] * shape
        self.precision: Tensor = torch.linalg.inv_ex(self.covariance).inverse
        """``[B, D, Q, Q]``."""


def _over_neighbours(values: Tensor) -> Tensor:
    return torch.conv1d(values.unsqueeze(1), values.new_tensor([[NEIGHBOURS]]), padding="same").squeeze(1)

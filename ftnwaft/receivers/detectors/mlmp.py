"""The paper's Algorithm 1, PA-IC-MLMP, and the same receiver without PA cancellation.

Every branch sees the same residual r_c − κ̃HGWμ_x, so only corrections to the forward means travel
back. Written that way nothing is divided by a branch power c_k: a vanishing branch drops out by itself.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.limits import checked
from ftnwaft.receivers.detectors.controller import evidence
from ftnwaft.receivers.detectors.projection import Band
from ftnwaft.receivers.detectors.schedule import Schedule
from ftnwaft.receivers.detectors.unrolled import Unrolled
from ftnwaft.receivers.model.messages import MIN_PRECISION, MIN_VARIANCE, Gaussian, LayerOutput, damp
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.tensors import mean_power, planar, reverse
from ftnwaft.waveform.modulator import Transform

Sum = Callable[[Tensor], Tensor]
_ESTIMATION = {"reach": 0.2, "stride": 0.25}  # short steps: a matched filter's message still holds its own input


class State(NamedTuple):
    """What a layer hands to the next."""

    move: Tensor
    prior: Gaussian
    message: Gaussian
    posterior: Gaussian


class MlmpLayers(Unrolled):
    """Multilayer message passing with PA interference cancellation.

    Each layer cancels the distortion rebuilt from μ_x, passes messages back through the channel, the FTN
    filter and the modulator's branches, fuses them, projects on the constellation and damps:

        μ_x ← λ·μ̂_x + (1 − λ)·μ_x,    ν_x ← λ·ν̂_x + (1 − λ)·ν_x

    ``learn`` names what is trained per layer: ``damping`` (λ), ``residual`` (ρ_res), and ``variance``, a
    gain on the fused variance that the paper does not have. ``control`` adds a controller, which removes the error
    floor once trained. It sets those three for each frame, and four more that reshape the fused message. With the
    paper's correction s = μ_x^pri − μ_x, computed for the variance ``prior``·ν_x:

        m ← step·s + momentum·m,    μ_x^pri ← μ_x + m,    ν_x^pri ← variance·ν_x^pri + spread·mean|s|²
    """

    cancels_distortion = True

    def __init__(self, layers: int, damping: float, residual: float, learn: Sequence[str]) -> None:
        learnable = ("damping", *(["residual"] if self.cancels_distortion else []), "variance", "control")
        super().__init__(layers, learn, learnable)
        self.damping = self._per_layer("damping", checked("receiver.damping", damping), ceiling=1)
        self.residual = self._per_layer("residual", checked("receiver.residual", residual), ceiling=4)
        self.variance = self._per_layer("variance", 1.0, ceiling=64)
        if "control" in self.learn:
            self.calibrated = True
            self.prior = self._per_layer("prior", 0.02, ceiling=2)
            self.step = self._per_layer("step", 1.0, ceiling=6)
            self.momentum = self._per_layer("momentum", 0.5, ceiling=1.5)
            self.spread = self._per_layer("spread", 1.0, ceiling=32)
        self._add_steering()

    def iterate(self, observation: Observation) -> Iterator[LayerOutput]:
        bands, schedule, nothing = bands_of(observation), self._schedule(), observation.no_symbols()
        state = State(nothing, *[Gaussian(nothing, torch.ones_like(nothing.real))] * 3)
        for layer in range(self.layers):
            beliefs = state.prior, state.posterior, state.message
            if layer and (better := observation.refined(*beliefs, _ESTIMATION)) is not observation:
                observation, bands = better, bands_of(better)
            state, values = self._run_layer(layer, schedule.at(layer), observation, bands, state)
            yield LayerOutput(state.prior.mean, state.message, values=values)

    def _layer(
        self, schedule: Schedule, observation: Observation, bands: tuple[Band, Band], state: State
    ) -> tuple[State, dict[str, Tensor]]:
        move, prior, message, posterior = state
        values, samples = schedule.values(posterior.variance), observation.modulator.forward(prior.mean)
        cleaned, noise = self.cancel_distortion(observation, samples, values["residual"])
        error = cleaned - observation.forward(samples)
        if self.control is None:
            move, variance = pass_messages(observation, *bands, error, noise, prior.variance)
            variance = variance * values["variance"]
        else:
            step = pass_messages(observation, *bands, error, noise, prior.variance * values["prior"])
            values = schedule.steer(evidence(observation, error, step, move, message, posterior))
            move = values["step"] * step.mean + values["momentum"] * move
            variance = values["variance"] * step.variance + values["spread"] * mean_power(step.mean) + MIN_VARIANCE
        message = Gaussian(prior.mean + move, variance)
        posterior = Gaussian(*observation.constellation.posterior(*message))
        return State(move, damp(posterior, prior, values["damping"]), message, posterior), values

    def cancel_distortion(self, observation: Observation, samples: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """r_c = r − d̂_eq, and σ²_res = σ² + ρ_res·mean|d̂_eq|².

        Args:
            residual: ρ_res, 0 or more: the share of the distortion's power that still counts as noise.
        """
        distortion = observation.distortion(samples)
        noise = observation.noise_variance.addcmul(residual, observation.total_power(distortion))
        return observation.received - distortion, noise


class MpLayers(MlmpLayers):
    """The same without PA cancellation. The mean distortion power may count as noise."""

    cancels_distortion, distortion_as_noise = False, True

    def cancel_distortion(self, observation: Observation, samples: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        return observation.received, observation.disturbance(self.distortion_as_noise)


def bands_of(observation: Observation) -> tuple[Band, Band]:
    """κ̃H and G."""
    channel = Band.of_channel(observation.channel.gains, observation.channel.delays)
    return channel, Band.of_filter(*observation.isi_band(), observation.rows.length)


def pass_messages(
    observation: Observation, channel: Band, isi: Band, error: Tensor, noise: Tensor, variance: Tensor
) -> Gaussian:
    """μ_x^pri − μ_x and ν_x^pri: the ``error`` r_c − κ̃HGWμ_x, sent back through all layers for ν_x = ``variance``."""
    modulator, rows = observation.modulator, observation.rows
    if variance.shape[-1] != rows.length:
        variance = variance.mean(-1, keepdim=True).expand(-1, rows.length)
    variance_z, variance_p = spread_variance(modulator, isi, variance)
    errors = planar(rows.split(error))
    correction_p = update_channel_layer(channel, errors, rows.repeated(noise), rows.repeated(variance_p))
    if rows.antennas > 1:
        correction_p = merge_copies(correction_p, lambda parts: torch.stack([*map(rows.summed, parts)]), rows.summed)
    correction_z = update_ftn_layer(isi, correction_p, variance_z, variance_p)
    if rows.layout is not None:
        correction_z = merge_copies(
            correction_z, lambda parts: planar(rows.collect(torch.complex(*parts))), partial(rows.collect, phased=False)
        )
    return fuse_branches(modulator, correction_z)


def merge_copies(copies: Gaussian, add_means: Sum, add_precisions: Sum) -> Gaussian:
    """One message from several about the same sample: those of the antennas, or of its copies in the guards."""
    precision = copies.variance.reciprocal()
    variance = add_precisions(precision).reciprocal()
    return Gaussian(add_means(copies.mean * precision) * variance, variance)


def spread_variance(modulator: Transform, isi: Band, variance: Tensor) -> tuple[Tensor, Tensor]:
    """ν_z,k = |B_k|²·ν_x and ν_p,k = |G|²·ν_z,k, each ``[B, K, N]``."""
    # |G|² commutes with reversing and averaging, so it is applied once and not once a branch.
    both = torch.stack([variance, isi.spread(variance)])
    variance_z, variance_p = torch.stack([branch.carry(both).expand_as(both) for branch in modulator.branches], 2)
    return variance_z, variance_p


def update_channel_layer(channel: Band, error: Tensor, noise: Tensor, variance_p: Tensor) -> Gaussian:
    """𝓜(r_k, κ̃H, μ_p,k, ν_p,k, σ²_k) for every branch, with μ_p,k taken off the mean."""
    spread = channel.spread(variance_p.sum(1, keepdim=True))
    return channel.project(error.unsqueeze(-2), noise.unsqueeze(1), spread, variance_p)


def update_ftn_layer(isi: Band, correction_p: Gaussian, variance_z: Tensor, variance_p: Tensor) -> Gaussian:
    """𝓜(μ_p,k^post, G, μ_z,k, ν_z,k, ν_p,k^post) for every branch, with μ_z,k taken off the mean."""
    return isi.project(*correction_p, variance_p, variance_z)


def fuse_branches(modulator: Transform, correction_z: Gaussian) -> Gaussian:
    """(μ_x^pri − μ_x, ν_x^pri): the branches' corrections, weighted by their inverse variances."""
    branches, variances = modulator.branches, correction_z.variance.unbind(1)
    pooled = torch.broadcast_tensors(*(branch.pool(one) for branch, one in zip(branches, variances, strict=True)))
    weights = torch.stack(pooled, 1).reciprocal()
    seen = [reverse(one) if branch.reverses else one for branch, one in zip(branches, weights.unbind(1), strict=True)]
    precision = branches[0].power * seen[0]
    for branch, weight in zip(branches[1:], seen[1:], strict=True):
        precision = precision.addcmul(torch.as_tensor(branch.power), weight)
    variance, weighted = precision.clamp_min(MIN_PRECISION).reciprocal(), correction_z.mean * weights
    return Gaussian(variance * modulator.adjoint_of_branches(torch.complex(*weighted.unbind())), variance)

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
from ftnwaft.link.waveform.modulator import Transform
from ftnwaft.receivers.model.messages import (
    MIN_PRECISION,
    MIN_VARIANCE,
    Gaussian,
    LayerOutput,
    damp,
    first_belief,
    neighbourhood,
)
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.projection import Band
from ftnwaft.receivers.model.symbol_messages import equaliser_ridge, match_symbols, own_gain_share
from ftnwaft.receivers.unfolding.controller import evidence, link_evidence
from ftnwaft.receivers.unfolding.early_stop import all_settled, is_settled, keep_where
from ftnwaft.receivers.unfolding.schedule import Schedule
from ftnwaft.receivers.unfolding.unrolled import Unrolled
from ftnwaft.tensors import mean_power, planar, power, reverse

Sum = Callable[[Tensor], Tensor]
_ESTIMATION = {"reach": 0.2, "stride": 0.25}  # short steps: a matched filter's message still holds its own input


class State(NamedTuple):
    """What a layer hands to the next."""

    move: Tensor
    prior: Gaussian
    message: Gaussian
    posterior: Gaussian
    settled: Tensor
    output: LayerOutput


class Tables(NamedTuple):
    """What all layers share while the observation stays the same."""

    bands: tuple[Band, Band]
    own_gains: Tensor | None  # the share of a message in which each symbol has its own gain
    link: Tensor | None  # what a controller with an equaliser sees of it
    log_prior: Tensor | None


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

    ``equaliser`` adds three. A share ``equalised`` of s passes a one-tap equaliser, whose ridge ``ridge`` scales, and
    ``burst`` adds to the variance as ``spread`` does, but with the mean over a symbol's neighbours. Out of training,
    such a receiver also ends a frame that is certain and explains its samples down to the noise.

    ``estimation`` adds the estimator's values. A decoder's LLRs may come in as ``prior_llr``.
    """

    cancels_distortion = True

    def __init__(self, layers: int, damping: float, residual: float, learn: Sequence[str], revision: int) -> None:
        residuals = ["residual"] if self.cancels_distortion else []
        learnable = ("damping", *residuals, "variance", "control", "equaliser", "estimation")
        super().__init__(layers, learn, learnable)
        self.revision = checked("receiver.revision", revision)
        self.damping = self._per_layer("damping", checked("receiver.damping", damping), ceiling=1)
        self.residual = self._per_layer("residual", checked("receiver.residual", residual), ceiling=4)
        self.variance = self._per_layer("variance", 1.0, ceiling=64)
        if "control" in self.learn:
            self.calibrated = True
            self.prior = self._per_layer("prior", 0.02, ceiling=2)
            self.step = self._per_layer("step", 1.0, ceiling=6)
            self.momentum = self._per_layer("momentum", 0.5, ceiling=1.5)
            self.spread = self._per_layer("spread", 1.0, ceiling=32)
        if "equaliser" in self.learn:
            self._require_controller("equaliser")
            self.equalised = self._per_layer("equalised", 0.7, ceiling=1)
            self.ridge = self._per_layer("ridge", 1.0, ceiling=200)
            self.burst = self._per_layer("burst", 0.1, ceiling=32)
        self._add_steering(sees_link="equaliser" in self.learn, estimation=_ESTIMATION)

    def iterate(self, observation: Observation, prior_llr: Tensor | None = None) -> Iterator[LayerOutput]:
        schedule, nothing = self._schedule(), observation.no_symbols()
        first, log_prior = first_belief(observation.constellation, nothing, prior_llr)
        tables = self._tables(observation, first.variance, log_prior)
        belief = Gaussian(first.mean, first.variance.expand(nothing.shape))
        state = State(nothing, belief, belief, belief, first.variance < 0, LayerOutput(first.mean, belief, log_prior))
        for layer in range(self.layers):
            if not (self._stops_early() and all_settled(state.settled)):
                schedule.at(layer)
                if layer and observation.can_refine:
                    values = _ESTIMATION | schedule.values(state.posterior.variance)
                    observation = observation.refined(state.prior, state.posterior, state.message, values)
                    tables = self._tables(observation, first.variance, log_prior)
                state = self._run_layer(layer, schedule, observation, tables, state)
            yield state.output

    def _stops_early(self) -> bool:
        return "equaliser" in self.learn and not self.training

    def _layer(self, schedule: Schedule, observation: Observation, tables: Tables, state: State) -> State:
        prior = state.prior
        values = schedule.values(state.posterior.variance)
        samples = observation.modulator.forward(prior.mean)
        cleaned, noise = self.cancel_distortion(observation, samples, values["residual"])
        error = cleaned - observation.forward(samples)
        if self.control is None:
            move, variance = send_back(observation, tables, error, noise, prior.variance)
            variance = variance * values["variance"]
        else:
            step = controlled_step(observation, tables, error, noise, prior.variance, values)
            (move, variance), values = steered_move(schedule, observation, tables.link, error, step, state)
        message = Gaussian(prior.mean + move, variance)
        posterior = Gaussian(*observation.constellation.posterior(*message, tables.log_prior))
        damped, settled = damp(posterior, prior, values["damping"]), state.settled
        output = LayerOutput(damped.mean, message, tables.log_prior, values)
        if self._stops_early() and state.output.values is not None:  # from the second layer on
            settled = settled | is_settled(observation, error, state.posterior.variance)
            output = keep_where(settled, state.output, output)
        return State(move, damped, message, posterior, settled, output)

    def _tables(self, observation: Observation, first_variance: Tensor, log_prior: Tensor | None) -> Tables:
        equalises = "equaliser" in self.learn
        first, *others = observation.modulator.branches
        # The WAFT's branches stay the paper's, and one that does not spread has a variance for each symbol already.
        pooled = first.spreads and not others and self.revision > 1
        own_gains = own_gain_share(observation) if (pooled or equalises) and observation.footprint.is_local else None
        link = link_evidence(observation, first_variance) if equalises else None
        return Tables(bands_of(observation), own_gains, link, log_prior)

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


def send_back(observation: Observation, tables: Tables, error: Tensor, noise: Tensor, variance: Tensor) -> Gaussian:
    """The paper's messages, or as far as the symbols' gains differ, those that give each its own."""
    step = pass_messages(observation, *tables.bands, error, noise, variance)
    if tables.own_gains is None:
        return step
    return damp(match_symbols(observation, error, noise, variance), step, tables.own_gains)


def controlled_step(
    observation: Observation, tables: Tables, error: Tensor, noise: Tensor, variance: Tensor, values: dict[str, Tensor]
) -> Gaussian:
    """s and its variance."""
    assumed = variance * values["prior"]
    if "equalised" not in values:
        return send_back(observation, tables, error, noise, assumed)
    ridge = equaliser_ridge(observation, error, noise, variance, values["ridge"])
    equalised = match_symbols(observation, error, noise, assumed, ridge)
    share = values["equalised"]
    if tables.own_gains is not None:
        share = share + (1 - share) * tables.own_gains
    return damp(equalised, pass_messages(observation, *tables.bands, error, noise, assumed), share)


def steered_move(
    schedule: Schedule, observation: Observation, link: Tensor | None, error: Tensor, step: Gaussian, state: State
) -> tuple[Gaussian, dict[str, Tensor]]:
    """m and ν_x^pri, with the values that the controller chooses once it has seen the step."""
    even_step, last_move, message, shape = step, state.move, state.message, None
    if observation.footprint.is_local and link is not None:
        # Symbols in a null take huge steps, which would drown the others in any mean.
        shape = (step.variance * step.variance.reciprocal().mean(-1, keepdim=True)).detach()
    if shape is not None:
        scale = shape.rsqrt()
        even_step, last_move = Gaussian(step.mean * scale, step.variance / shape), last_move * scale
    seen = evidence(observation, error, even_step, last_move, message, state.posterior)
    values = schedule.steer(seen if link is None else torch.cat([seen, link], 1))
    move = values["step"] * step.mean + values["momentum"] * state.move
    variance = values["variance"] * step.variance + values["spread"] * mean_power(even_step.mean) + MIN_VARIANCE
    if "burst" in values:
        nearby = neighbourhood(power(even_step.mean))
        variance = variance + values["burst"] * (nearby if shape is None else nearby * shape)
    return Gaussian(move, variance), values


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

"""The paper's receiver, PA-IC-MLMP, and the same without PA cancellation.

:meth:`PaIcMlmp._layer` is the loop of the paper's Algorithm 1, whose line numbers the comments give. The steps that it
calls follow the class. What a trained controller adds is in ``unfolding.mlmp_control``. A *layer* is one
iteration, but for the paper's "channel layer" and "FTN layer", which are steps of one.

Every branch sees the same residual r_c − κ̃HGWμ_x, so only corrections to the forward means travel back. Written that
way nothing is divided by a branch power c_k: a vanishing branch drops out by itself, which is line 3. The
loops over k are an axis of the tensors. G is cyclic here, which the guard makes equal to the paper's Toeplitz matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ftnwaft.link.link import Link
from ftnwaft.link.waveform.modulator import Transform
from ftnwaft.link.waveform.runs import BetweenRuns
from ftnwaft.numerics.tensors import planar, reverse
from ftnwaft.receivers.base import UnrolledReceiver
from ftnwaft.receivers.model.messages import MIN_PRECISION, Gaussian, LayerOutput, damp
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.projection import Band
from ftnwaft.receivers.model.rows import Rows
from ftnwaft.receivers.model.symbol_messages import match_symbols, own_gain_share
from ftnwaft.receivers.unfolding.controller import link_evidence
from ftnwaft.receivers.unfolding.early_stop import all_settled, is_settled, keep_where
from ftnwaft.receivers.unfolding.mlmp_control import steered_move, with_equaliser
from ftnwaft.receivers.unfolding.mlmp_state import State, Tables
from ftnwaft.receivers.unfolding.schedule import Schedule
from ftnwaft.schema.limits import checked

_SHORT_ESTIMATOR_STEPS = {"gain_step": 0.2 / 1.5, "amplifier_step": 0.25}
"""The step sizes for the gain and the amplifier. These messages are not extrinsic, so long steps would overshoot."""


class PaIcMlmp(UnrolledReceiver):
    """Multilayer message passing with PA interference cancellation [Dai]. The defaults are the paper's.

    It takes a decoder's LLRs as ``prior_llr``.

    Args:
        link: The link whose frames it detects.
        layers: Iterations, 1 to 200.
        damping: λ, the weight of a layer's new belief against the old one: above 0 and at most 1.
        residual: ρ_res, the share of the rebuilt distortion's power that counts as noise: 0 to 4.
        learn: What training may change: any of `damping`, `residual`, `variance`, `control`, `equaliser` and
            `estimation`.

    Examples:
        >>> import torch
        >>> link = Link(n=64)
        >>> frames = link.sample(2, snr_db=40, generator=torch.Generator().manual_seed(0))
        >>> PaIcMlmp(link)(frames.received, frames.channel, frames.noise_variance).bits.equal(frames.bits)
        True
    """

    refines = detects_blocks_apart = True
    rare_failure_ber = 0.025  # see Receiver
    cancels_distortion = True

    def __init__(
        self,
        link: Link,
        *,
        layers: int = 15,
        damping: float = 0.6,
        residual: float = 0.25,
        learn: Sequence[str] = (),
    ) -> None:
        residuals = ["residual"] if self.cancels_distortion else []
        learnable = ("damping", *residuals, "variance", "control", "equaliser", "estimation")
        super().__init__(link, layers, learn, learnable)
        self.damping = self.per_layer_value("damping", checked("receiver.damping", damping), ceiling=1)
        self.residual = self.per_layer_value("residual", checked("receiver.residual", residual), ceiling=4)
        self.variance = self.per_layer_value("variance", 1.0, ceiling=64)
        if "control" in self.learn:
            self.calibrated = True
            self.prior = self.per_layer_value("prior", 0.02, ceiling=2)
            self.step = self.per_layer_value("step", 1.0, ceiling=6)
            self.momentum = self.per_layer_value("momentum", 0.5, ceiling=1.5)
            self.spread = self.per_layer_value("spread", 1.0, ceiling=32)
        if "equaliser" in self.learn:
            self.require_controller("equaliser")
            self.equalised = self.per_layer_value("equalised", 0.7, ceiling=1)
            self.ridge = self.per_layer_value("ridge", 1.0, ceiling=200)
            self.burst = self.per_layer_value("burst", 0.1, ceiling=32)
        self.add_steering(sees_link="equaliser" in self.learn, estimation=_SHORT_ESTIMATOR_STEPS)

    def iterate(self, observation: Observation, prior_llr: Tensor | None = None) -> Iterator[LayerOutput]:
        observation = observation.with_prior(prior_llr)
        schedule = self.layer_schedule(observation)
        first, log_prior = observation.first_belief(), observation.constellation.prior  # line 1: μ_x = 0 and ν_x = 1
        tables = self._tables(observation, first.variance, log_prior)
        state = State.at_start(first, log_prior)
        for layer in range(self.layers):  # line 4
            if not (self.ends_settled_frames() and all_settled(state.settled)):
                schedule.at(layer)
                if layer and observation.can_refine:
                    values = _SHORT_ESTIMATOR_STEPS | schedule.values(state.posterior.variance)
                    observation = observation.refined(state.prior, state.posterior, state.message, values)
                    tables = self._tables(observation, first.variance, log_prior)
                state = self.run_layer(layer, schedule, observation, tables, state)  # _layer or _controlled_layer
            yield state.output  # line 22: the last layer's nearest points are the decisions

    def _layer(self, schedule: Schedule, observation: Observation, tables: Tables, state: State) -> State:
        """One iteration of Algorithm 1. A gain on the fused variance is ours, and is 1 unless it is learned."""
        prior = state.prior  # μ_x and ν_x
        values = schedule.values(state.posterior.variance)  # λ and ρ_res
        # Lines 5 and 6: rebuild the amplifier's distortion from μ_s, and cancel it.
        samples = observation.modulator.forward(prior.mean)
        cleaned, noise = self.cancel_distortion(observation, samples, values["residual"])
        # Lines 7 to 18: forward through the branches and G, back through κ̃H and G, and fuse.
        error = cleaned - observation.forward(samples)
        step = pass_messages(observation, tables, error, noise, prior.variance)
        step = with_own_gains(observation, tables, error, noise, prior.variance, step)  # ours; not on the WAFT
        message = Gaussian(prior.mean + step.mean, step.variance * values["variance"])  # μ_x^pri and ν_x^pri
        # Line 19: project onto the constellation.
        posterior = Gaussian(*observation.constellation.posterior(*message, tables.log_prior))
        # Line 20: damp.
        damped = damp(posterior, prior, values["damping"])
        output = LayerOutput(damped.mean, message, tables.log_prior, values)
        return State(step.mean, damped, message, posterior, state.settled, output)

    def cancel_distortion(self, observation: Observation, samples: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Lines 5 and 6: r_c = r − d̂_eq, and σ²_res = σ² + ρ_res·mean|d̂_eq|².

        Args:
            residual: ρ_res, 0 or more: the share of the distortion's power that still counts as noise.
        """
        distortion = observation.distortion(samples)
        noise = observation.noise_variance.addcmul(residual, observation.total_power(distortion))
        return observation.received - distortion, noise

    def _controlled_layer(self, schedule: Schedule, observation: Observation, tables: Tables, state: State) -> State:
        """The same, with a controller that reshapes the fused message, and chooses λ once it has seen it."""
        values = schedule.values(state.posterior.variance)
        samples = observation.modulator.forward(state.prior.mean)
        cleaned, noise = self.cancel_distortion(observation, samples, values["residual"])
        error = cleaned - observation.forward(samples)
        assumed = state.prior.variance * values["prior"]
        step = pass_messages(observation, tables, error, noise, assumed)
        if "equaliser" in self.learn:
            step = with_equaliser(observation, tables, error, noise, state.prior.variance, step, values)
        else:
            step = with_own_gains(observation, tables, error, noise, assumed, step)
        move, values = steered_move(schedule, observation, tables.link, error, step, state)
        message = Gaussian(state.prior.mean + move.mean, move.variance)
        posterior = Gaussian(*observation.constellation.posterior(*message, tables.log_prior))
        damped = damp(posterior, state.prior, values["damping"])
        output = LayerOutput(damped.mean, message, tables.log_prior, values)
        settled = state.settled
        if self.ends_settled_frames() and state.output.values is not None:  # from the second layer on
            settled = settled | is_settled(observation, error, state.posterior.variance)
            output = keep_where(settled, state.output, output)
        return State(move.mean, damped, message, posterior, settled, output)

    def ends_settled_frames(self) -> bool:
        return "equaliser" in self.learn and not self.training

    def _tables(self, observation: Observation, first_variance: Tensor, log_prior: Tensor | None) -> Tables:
        equalises = "equaliser" in self.learn
        first, *others = observation.modulator.branches
        # Own gains are for modulators of one branch that spreads, such as OFDM. The WAFT's four stay the paper's.
        pooled = first.spreads and not others
        own_gains = own_gain_share(observation) if (pooled or equalises) and observation.footprint.is_local else None
        link = link_evidence(observation, first_variance) if equalises else None
        channel = Band.of_channel(observation.channel.gains, observation.channel.delays)
        isi = Band.of_filter(*observation.isi_band(), observation.rows.length)
        return Tables(channel, isi, own_gains, link, log_prior)


class Mp(PaIcMlmp):
    """The layered receiver without PA cancellation.

    Args:
        link: The link whose frames it detects.
        layers: Iterations, 1 to 200.
        damping: λ, the weight of a layer's new belief against the old one: above 0 and at most 1.
        distortion_as_noise: Whether the mean distortion power counts as noise.
        learn: What training may change: any of `damping`, `variance`, `control`, `equaliser` and `estimation`.
    """

    cancels_distortion = False
    distortion_as_noise = True

    def __init__(
        self,
        link: Link,
        *,
        layers: int = 15,
        damping: float = 0.6,
        distortion_as_noise: bool = True,
        learn: Sequence[str] = (),
    ) -> None:
        super().__init__(link, layers=layers, damping=damping, learn=learn)
        self.distortion_as_noise = checked("receiver.distortion_as_noise", distortion_as_noise)

    def cancel_distortion(self, observation: Observation, samples: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        return observation.received, observation.disturbance(self.distortion_as_noise)


def pass_messages(observation: Observation, tables: Tables, error: Tensor, noise: Tensor, variance: Tensor) -> Gaussian:
    """Lines 7 to 18: μ_x^pri − μ_x and ν_x^pri, for the ``error`` r_c − κ̃HGWμ_x and ν_x = ``variance``."""
    rows = observation.rows
    modulator = observation.modulator
    if isinstance(modulator, BetweenRuns):
        variance_z, variance_p = spread_variance_between_runs(modulator, rows, tables.isi, variance)
    else:
        if variance.shape[-1] != rows.length:
            variance = variance.mean(-1, keepdim=True).expand(-1, rows.length)
        variance_z, variance_p = spread_variance(modulator, tables.isi, variance)
    errors = planar(rows.split(error))
    correction_p = update_channel_layer(tables.channel, errors, rows.repeated(noise), rows.repeated(variance_p))
    correction_z = update_ftn_layer(tables.isi, merge_antennas(rows, correction_p), variance_z, variance_p)
    correction_z = merge_guard_copies(rows, correction_z)
    if isinstance(modulator, BetweenRuns):
        return fuse_branches(modulator.data, Gaussian(*map(modulator.placed.adjoint, correction_z)))
    return fuse_branches(modulator, correction_z)


def spread_variance(modulator: Transform, isi: Band, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Lines 8 and 9: ν_z,k = |B_k|²·ν_x and ν_p,k = |G|²·ν_z,k, each ``[B, K, N]``."""
    # |G|² commutes with reversing and averaging, so it is applied once and not once a branch.
    both = torch.stack([variance, isi.spread(variance)])
    variance_z, variance_p = torch.stack([branch.carry(both).expand_as(both) for branch in modulator.branches], 2)
    return variance_z, variance_p


def spread_variance_between_runs(
    modulator: BetweenRuns, rows: Rows, isi: Band, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The same, with no variance on the known samples."""
    variance = variance.expand(-1, len(modulator.placed.places))
    of_data = torch.stack([branch.carry(variance).expand_as(variance) for branch in modulator.branches], 1)
    variance_z = rows.extend_powers(modulator.placed.forward(of_data))
    return variance_z, isi.spread(variance_z)


def update_channel_layer(channel: Band, error: Tensor, noise: Tensor, variance_p: Tensor) -> Gaussian:
    """Lines 12 to 14: 𝓜(r_k, κ̃H, μ_p,k, ν_p,k, σ²_k) for every branch, with μ_p,k taken off the mean.

    Line 13's sum over i ≠ k is that over all branches, less the share of the edge itself, which ``project`` removes.
    """
    spread = channel.spread(variance_p.sum(1, keepdim=True))
    return channel.project(error.unsqueeze(-2), noise.unsqueeze(1), spread, variance_p)


def update_ftn_layer(isi: Band, correction_p: Gaussian, variance_z: Tensor, variance_p: Tensor) -> Gaussian:
    """Line 15: 𝓜(μ_p,k^post, G, μ_z,k, ν_z,k, ν_p,k^post) for every branch, with μ_z,k taken off the mean."""
    return isi.project(*correction_p, variance_p, variance_z)


def fuse_branches(modulator: Transform, correction_z: Gaussian) -> Gaussian:
    """Lines 16 and 18: μ_x^pri − μ_x and ν_x^pri, from the branches, weighted by their inverse variances."""
    branches = modulator.branches
    variances = correction_z.variance.unbind(1)
    pooled = torch.broadcast_tensors(*(branch.pool(one) for branch, one in zip(branches, variances, strict=True)))
    weights = torch.stack(pooled, 1).reciprocal()
    seen = [reverse(one) if branch.reverses else one for branch, one in zip(branches, weights.unbind(1), strict=True)]
    precision = branches[0].power * seen[0]
    for branch, weight in zip(branches[1:], seen[1:], strict=True):
        precision = precision.addcmul(torch.as_tensor(branch.power), weight)
    variance = precision.clamp_min(MIN_PRECISION).reciprocal()
    weighted = correction_z.mean * weights
    return Gaussian(variance * modulator.adjoint_of_branches(torch.complex(*weighted.unbind())), variance)


def with_own_gains(
    observation: Observation, tables: Tables, error: Tensor, noise: Tensor, variance: Tensor, step: Gaussian
) -> Gaussian:
    """Not in the paper, and never on the WAFT: where the symbols' gains differ, as in OFDM, each gets its own."""
    if tables.own_gains is None:
        return step
    return damp(match_symbols(observation, error, noise, variance), step, tables.own_gains)


def merge_antennas(rows: Rows, messages: Gaussian) -> Gaussian:
    if rows.antennas == 1:
        return messages
    return _merged(messages, lambda parts: torch.stack([*map(rows.summed, parts)]), rows.summed)


def merge_guard_copies(rows: Rows, messages: Gaussian) -> Gaussian:
    if rows.layout is None:
        return messages
    return _merged(
        messages, lambda parts: planar(rows.collect(torch.complex(*parts))), partial(rows.collect, phased=False)
    )


def _merged(
    copies: Gaussian, add_means: Callable[[Tensor], Tensor], add_precisions: Callable[[Tensor], Tensor]
) -> Gaussian:
    """One message from several about the same sample."""
    precision = copies.variance.reciprocal()
    variance = add_precisions(precision).reciprocal()
    return Gaussian(add_means(copies.mean * precision) * variance, variance)

"""Which kernel stands in for which receiver, what it supports, and its arguments by name. Nothing here needs Numba."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ftnwaft.amplifiers.base import MemorylessAmplifier
from ftnwaft.amplifiers.learned import LearnedAmplifier
from ftnwaft.channels.csi import EstimatedCsi
from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.detectors.ep import variance_shortfall
from ftnwaft.receivers.detectors.mmse import MAX_STEPS
from ftnwaft.receivers.fronts import Ep, Mmse, Mp, PaIcMlmp
from ftnwaft.receivers.fused.grid import grid_of
from ftnwaft.receivers.fused.model import GROUP, Model, as_array, records
from ftnwaft.receivers.fused.plan import plan_of
from ftnwaft.receivers.knowledge.joint import FIRST_NOISE, JointEstimator
from ftnwaft.receivers.model.gains import even_frequencies, local_gain
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.transmitter import Taps
from ftnwaft.waveform.fourier import FourierOperator
from ftnwaft.waveform.waft import Waft


class Call(NamedTuple):
    shared: dict[str, Any]
    by_frame: dict[str, Any]  # arrays with a row for each frame
    log_prior: Tensor | None = None


class Twin(NamedTuple):
    module: str
    call: Callable[..., Call]
    rebuilds_distortion: bool  # from a table, so only of an amplifier without memory


def _mmse(receiver: Mmse, observation: Observation) -> Call:
    shared = {"steps": MAX_STEPS, "tolerance": np.float32(receiver.tolerance)}
    noise = observation.disturbance(receiver.distortion_as_noise)[:, 0]
    return Call(shared, {"noise_variance": as_array(noise), **_for_solving(observation)})


def _mlmp(receiver: PaIcMlmp, observation: Observation) -> Call:
    noise = observation.disturbance(getattr(receiver, "distortion_as_noise", False))
    shared = {"plan": plan_of(receiver._schedule()), "cancels": receiver.cancels_distortion}
    return Call(shared, _for_layers(observation, disturbance=noise))


def _ep(receiver: Ep, observation: Observation, prior_llr: Tensor | None = None, attempt: int = 0) -> Call:
    (mean, variance), log_prior = receiver.first_belief(observation.no_symbols(), prior_llr)
    shared = {"plan": plan_of(receiver._schedule(), attempt), "early_stop": receiver.early_stop}
    shared |= {"steps": receiver.cg_steps, "tolerance": np.float32(receiver.cg_tolerance)}
    levels = torch.empty(len(mean), 0, 0, 0) if log_prior is None else log_prior.movedim(2, 0)
    by_frame = _for_layers(observation, shortfall=variance_shortfall(observation), first_variance=variance)
    by_frame |= {"first_mean": as_array(mean), "log_prior": as_array(levels), **_for_solving(observation)}
    return Call(shared, by_frame, log_prior)


def joint_call(
    receiver: Ep, estimator: JointEstimator, observation: Observation, model: Model, prior_llr: Tensor | None = None
) -> Call:
    """For an estimator that has started if the channel is told. If it is to be fitted, the kernel starts it."""
    call = _ep(receiver, observation, prior_llr, estimator.attempt)
    shared, tiles, frames = {"grid": grid_of(estimator, model)}, estimator.tiles, len(observation.received)
    if estimator.fit:
        received = estimator.received * estimator.level.rsqrt()
        call.by_frame["powers"]["noise"] = FIRST_NOISE
    else:
        received = observation.received + observation.forward(observation.transmitter.pilot.expand(frames, -1))
    gain = local_gain(observation.channel, observation.isi, tiles.times, even_frequencies(tiles.size, received.device))
    by_frame = {"received": as_array(received), "tile_gain": as_array(gain.reshape(frames, 1, -1))}
    return Call(call.shared | shared, call.by_frame | by_frame, call.log_prior)


def told_gains(taps: Taps, antennas: int) -> Tensor:
    """With a frame's antennas side by side. Of fitted taps, none: the kernel makes them."""
    gains = taps.gains if isinstance(taps, ChannelTaps) else taps.responses[:, :0]
    return torch.unflatten(gains, 0, (-1, antennas)).transpose(1, 2).flatten(2)


def _for_solving(observation: Observation) -> dict[str, Any]:
    return {"local_gain": as_array(observation.symbol_gain), "spectral_gain": as_array(observation.spectral_gain)}


def _for_layers(observation: Observation, **more: Tensor) -> dict[str, Any]:
    combined, *phases = (
        told_gains(one, observation.rows.antennas) for one in (observation.channel, *observation.channel.bare)
    )
    bare = torch.cat([combined[:, :0], *phases], 1)
    noise, distortion, channel = observation.noise_variance, observation.distortion_power, observation.channel_power
    return {"bare": as_array(bare), "powers": records(noise=noise, distortion=distortion, channel=channel, **more)}


# By exact class: a subclass may have changed any step.
TWINS: dict[type, Twin] = {
    Mmse: Twin("mmse", _mmse, rebuilds_distortion=False),
    Mp: Twin("mlmp", _mlmp, rebuilds_distortion=False),
    PaIcMlmp: Twin("mlmp", _mlmp, rebuilds_distortion=True),
    Ep: Twin("ep", _ep, rebuilds_distortion=True),
}


def kernel_for(receiver: Receiver, csi: EstimatedCsi | None = None) -> str | None:
    """The module of the kernel that supports this receiver on its link, with the channel estimated within ``csi``."""
    link, twin, amplifier = receiver.link, TWINS.get(type(receiver)), receiver._amplifier()
    modulator, waft = link.modulator, type(link.modulator) is Waft
    operator = modulator.operator(torch.empty(0, device="cpu"))
    if twin is None or not (waft or type(operator) is FourierOperator) or link.n < 2 * link.pulses.span + GROUP:
        return None
    if twin.module == "mlmp" and not (waft and link.antennas == 1):
        return None
    learns = isinstance(amplifier, LearnedAmplifier)
    if twin.rebuilds_distortion and not learns and not isinstance(amplifier, MemorylessAmplifier):
        return None
    if not learns and not receiver._refines_with(csi):
        return twin.module
    long_enough = link.n >= 2 * (link.pulses.span + GROUP) + (csi.max_delay or 0 if csi else 0)
    joint = (csi is None or csi.estimator == "joint") and getattr(amplifier, "pooled", None) is None
    even_grid = not operator.footprint(link.n, link.n, link.device).is_local
    plain = even_grid and modulator.is_cyclic and link.antennas == 1
    return "joint" if twin.module == "ep" and joint and long_enough and plain else None

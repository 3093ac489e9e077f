"""A receiver's schedule as the plain arrays that kernels take."""

from typing import NamedTuple

import numpy as np
import torch

from ftnwaft.receivers.fused.host.model import Array, as_array
from ftnwaft.receivers.model.tuning import ESTIMATION
from ftnwaft.receivers.unfolding.schedule import Schedule


class Values(NamedTuple):
    """One layer's values, of every receiver that has a kernel."""

    damping: np.float32
    residual: np.float32
    variance: np.float32
    prior: np.float32
    feedback: np.float32
    extrapolation: np.float32
    step: np.float32
    momentum: np.float32
    spread: np.float32
    equalised: np.float32
    ridge: np.float32
    burst: np.float32
    surplus: np.float32
    rebuilding: np.float32
    posterior_share: np.float32
    pattern_weight: np.float32
    pattern_blur: np.float32
    delay_pooling: np.float32
    power_floor: np.float32
    delay_decay: np.float32
    amplifier_step: np.float32
    gain_step: np.float32
    noise_gain: np.float32
    error_share: np.float32


class Plan(NamedTuple):
    """A receiver's schedule, with V values in the order of :class:`Values`. Without a controller, U is 0."""

    logits: Array  # [layers, V]
    ceilings: Array  # [V]
    slopes: Array  # [layers, V]
    read: Array  # [evidence, U]
    read_bias: Array  # [layers, U]
    cell: Array  # [2, U, 3U], for the inputs and for the memory
    cell_bias: Array  # [2, 3U]
    write: Array  # [U, V]


def plan_of(schedule: Schedule) -> Plan:
    # Finite, since the kernels are compiled not to expect infinities.
    logits = schedule.logits.float().clamp(-60, 60)
    places = torch.tensor([[float(own == field) for field in Values._fields] for own in schedule.parts])
    slopes = torch.zeros_like(logits) if schedule.slopes is None else schedule.slopes.offset.float()
    weights = [torch.empty(shape) for shape in ((0, 0), (0, 0), (2, 0, 0), (2, 0), (0, len(Values._fields)))]
    if (network := schedule.controller) is not None:
        cell = network.cell
        weights = [network.read.weight.T, network.read.bias + network.offset]
        weights += [torch.stack([cell.weight_ih.T, cell.weight_hh.T]), torch.stack([cell.bias_ih, cell.bias_hh])]
        weights += [network.write.float() @ places]
    ceilings = schedule.ceilings.float() @ places
    for name in ESTIMATION.keys() - schedule.parts.keys():  # a logit of 0 gives half the ceiling
        ceilings[Values._fields.index(name)] = 2 * ESTIMATION[name].start * schedule.range_factors.get(name, 1)
    return Plan(*map(as_array, (logits @ places, ceilings, slopes @ places, *weights)))

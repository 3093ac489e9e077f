"""What the layers of PA-IC-MLMP hand on, and what they share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.receivers.model.messages import Gaussian, LayerOutput
from ftnwaft.receivers.model.projection import Band


class State(NamedTuple):
    """What a layer hands to the next."""

    move: Tensor  # μ_x^pri − μ_x
    prior: Gaussian  # μ_x and ν_x, damped
    message: Gaussian  # μ_x^pri and ν_x^pri
    posterior: Gaussian  # μ̂_x and ν̂_x
    settled: Tensor  # [B, 1]: which frames have stopped early
    output: LayerOutput

    @classmethod
    def at_start(cls, first: Gaussian, log_prior: Tensor | None) -> "State":
        belief = Gaussian(first.mean, first.variance.expand(first.mean.shape))
        output = LayerOutput(first.mean, belief, log_prior)
        return cls(torch.zeros_like(first.mean), belief, belief, belief, first.variance < 0, output)


class Tables(NamedTuple):
    """What all layers share while the observation stays the same."""

    channel: Band  # κ̃H
    isi: Band  # G
    own_gains: Tensor | None  # the share of a message in which each symbol has its own gain
    link: Tensor | None  # what a controller with an equaliser sees of it
    log_prior: Tensor | None

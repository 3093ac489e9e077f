"""Importance sampling of deep fades."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.models import ChannelModel
from ftnwaft.link.channels.paths import Paths
from ftnwaft.numerics.randomness import uniform
from ftnwaft.numerics.tensors import power
from ftnwaft.schema.limits import checked

PLAIN = (1.0,)
DEEP_FADES = (1.0, 0.3, 0.1, 0.03)


def usable_fade_powers(channel: ChannelModel, fade_powers: Sequence[float]) -> tuple[float, ...]:
    """The mixture to draw from: the one asked for, or the true law alone where its density is unknown."""
    if 1 not in checked("fade_powers", fade_powers):
        raise InputError(f"fade_powers={list(fade_powers)} must contain 1, the true law.")
    return PLAIN if channel.path_powers is None else tuple(fade_powers)


def draw_faded(
    channel: ChannelModel, frames: int, generator: torch.Generator, fade_powers: Sequence[float], antennas: int = 1
) -> tuple[Paths, Tensor]:
    """Draw from an equal mixture of copies of the channel, each with a fraction of its power.

    Returns the paths and the weights ``[B]``, true density over mixture density, that make averages
    unbiased. The true law is one of the copies, so no weight exceeds their number.
    """
    paths: Paths = channel(frames, generator) if antennas == 1 else channel.at_antennas(frames, antennas, generator)
    mixture = usable_fade_powers(channel, fade_powers)
    device = paths.gains.device
    if len(mixture) == 1:
        return paths, torch.ones(frames, dtype=torch.float64, device=device)
    fractions = torch.tensor(mixture, dtype=torch.float64, device=device)
    chosen = fractions[(uniform((frames, 1), generator).to(device) * len(mixture)).long()]
    gains = paths.gains * chosen.sqrt().reshape(-1, *[1] * (paths.gains.ndim - 1))
    path_powers = torch.tensor(channel.path_powers, dtype=torch.float64, device=device)
    energy = (power(gains) / path_powers).flatten(1).sum(-1, keepdim=True)
    log_ratio = energy * (1 - 1 / fractions) - antennas * len(path_powers) * fractions.log()
    return replace(paths, gains=gains), torch.exp(math.log(len(mixture)) - log_ratio.logsumexp(-1))

"""Random channel models."""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import nn

from ftnwaft.errors import InputError
from ftnwaft.link.channels.paths import Paths
from ftnwaft.numerics.randomness import complex_normal, uniform
from ftnwaft.schema.limits import MAX_ANTENNAS, checked


class ChannelModel(nn.Module):
    """Draws a channel for each frame, with a mean total power of 1. Subclasses write ``forward``.

    The attributes ``max_doppler``, in cycles a frame, and ``fractional`` are all else that an estimator is given.

    Args:
        max_delay: The longest delay in symbols, 0 to 256. It sizes the guard.
        path_powers: Each path's mean power, if the gains are independent and complex Gaussian. That allows importance
            sampling. None for any other law.
    """

    max_doppler: float | None = None
    fractional = False
    mixes_antennas = True
    """Whether its gains are random, so that ``antenna_correlation`` may mix them."""
    direct_paths: tuple[int, ...] = ()
    """The places of its lines of sight among the paths. They do not fade, so they are not mixed."""
    mean_path_power = 1.0

    def __init__(self, max_delay: int = 0, path_powers: tuple[float, ...] | None = None) -> None:
        super().__init__()
        self.max_delay = checked("channel.max_delay", max_delay)
        self.path_powers = path_powers

    def forward(self, frames: int, generator: torch.Generator) -> Paths:
        """Draw the paths of each frame."""
        raise NotImplementedError

    def at_antennas(self, frames: int, antennas: int, generator: torch.Generator) -> Paths:
        """Paths with gains ``[B, antennas, L]``. All antennas share the delays and Dopplers, and draw their own gains.

        Override it for a model whose gains depend on the delays or Dopplers that were drawn.
        """
        draws: list[Paths] = [self(frames, generator) for _ in range(antennas)]
        return replace(draws[0], gains=torch.stack([draw.gains for draw in draws], 1))

    @property
    def max_antennas(self) -> int:
        return MAX_ANTENNAS

    def for_link(self, n: int, xi: float) -> Self:
        """This model for a link's frame length and compression. One in physical units returns a sized copy.

        Args:
            xi: The compression ξ: above 0, and 1 at Nyquist.
        """
        return self

    def describe(self) -> str:
        """What a run should print about the channel that its settings do not show."""
        return ""


class AwgnChannel(ChannelModel):
    """One path of gain 1, with no delay and no Doppler."""

    max_doppler = 0.0
    mixes_antennas = False

    def __init__(self) -> None:
        super().__init__()

    def forward(self, frames: int, generator: torch.Generator) -> Paths:
        zeros = torch.zeros(frames, 1, dtype=torch.float64, device=generator.device)
        return Paths(zeros + (1 + 0j), zeros, zeros, delay_grid=(0,))


class PaperChannel(ChannelModel):
    """Rayleigh paths of equal power at distinct whole delays, with Doppler ``max_doppler``·cos θ.

    ``paths=1, max_delay=0, max_doppler=0`` is flat Rayleigh fading.

    Args:
        paths: How many, 1 to `max_delay` + 1.
        max_delay: The longest delay in symbols, 0 to 256.
        max_doppler: The largest Doppler in cycles a frame, 0 to 1,000.
    """

    def __init__(self, paths: int = 3, max_delay: int = 5, max_doppler: float = 1.0) -> None:
        super().__init__(max_delay, (1 / checked("channel.paths", paths),) * paths)
        if paths > max_delay + 1:
            raise InputError(f"channel.paths={paths} needs channel.max_delay of {paths - 1} or more.")
        self.paths = paths
        self.max_doppler: float = checked("channel.max_doppler", max_doppler)

    def forward(self, frames: int, generator: torch.Generator) -> Paths:
        gains = complex_normal((frames, self.paths), generator) / math.sqrt(self.paths)
        delays = uniform((frames, self.max_delay + 1), generator).argsort(-1)[:, : self.paths]
        dopplers = self.max_doppler * torch.cos(2 * math.pi * uniform((frames, self.paths), generator))
        return Paths(gains, delays, dopplers, delay_grid=tuple(range(self.max_delay + 1)))

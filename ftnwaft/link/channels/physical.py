"""Channels in seconds and hertz, which a link's symbol rate turns into symbols and cycles a frame."""

import copy
import math
from typing import Self

from ftnwaft.errors import InputError
from ftnwaft.link.channels.models import ChannelModel
from ftnwaft.schema.limits import MAX_DELAY, checked


class PhysicalChannel(ChannelModel):
    """Subclasses write ``_size_delays`` and ``_largest_doppler``."""

    fractional = True
    _cure_for_long_delays = "shorten it"

    def __init__(self, symbol_rate_mhz: float) -> None:
        super().__init__()
        self.symbol_rate_mhz = checked("channel.symbol_rate_mhz", symbol_rate_mhz)
        self.symbol_seconds = 0.0
        self.frame_seconds = 0.0

    def for_link(self, n: int, xi: float) -> Self:
        sized = copy.copy(self)
        sized.symbol_seconds = 1e-6 * xi / self.symbol_rate_mhz
        sized.frame_seconds = n * sized.symbol_seconds
        sized.max_doppler = self._largest_doppler() * sized.frame_seconds
        longest = sized._size_delays(xi)
        sized.max_delay = math.ceil(longest)
        if sized.max_delay > min(n - 1, MAX_DELAY):
            raise InputError(
                f"The longest delay, {1e9 * longest * sized.symbol_seconds:.6g} ns, is {longest:.1f} symbols. It must "
                f"be below link.n={n} and at most {MAX_DELAY}: {self._cure_for_long_delays}, or lower "
                "channel.symbol_rate_mhz."
            )
        return sized

    def _size_delays(self, xi: float) -> float:
        """Express the delays in symbols, and return the longest."""
        raise NotImplementedError

    def _largest_doppler(self) -> float:
        """In Hz."""
        raise NotImplementedError

    def require_sized(self) -> None:
        if not self.symbol_seconds:
            raise InputError("This channel is in physical units: draw from Link(channel=…).channel.")

"""The layout of a burst: known preamble frames, then data frames, each inside its guard."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.link import Link
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.radio.framing import Framing
from ftnwaft.tensors import as_number

_PREAMBLE_SYMBOLS = 512
_SHORTEST, _LONGEST = 256, 4096
_SYMBOLS_AT_ONCE = 2**16
_DELAY_MARGIN, _DOPPLER_MARGIN = 1.0, 0.25


class Burst:
    def __init__(self, link: Link) -> None:
        assert link.code is not None and link.csi is not None
        if not _SHORTEST <= link.n <= _LONGEST:
            raise InputError(f"link.n={link.n} is not allowed in a burst: use {_SHORTEST} to {_LONGEST}.")
        if link.antennas > 1:
            raise InputError(f"link.antennas={link.antennas} is not allowed in a burst: a recording has one channel.")
        if link.modulator._pilots:
            raise InputError(
                "link.pilot=symbols is not allowed in a burst, whose receiver tracks the superimposed pilot."
            )
        self.link, self.code, self.csi = link, link.code, link.csi
        self.framing = Framing(link.bits_per_frame)
        self.slot = link.guard.prefix + link.n + link.guard.suffix
        self.width = as_number(link.pulses.xi)
        """Of its spectrum at half power, over the symbol rate."""
        # The receive filter is wider than a compressed pulse, and the distortion that it passes is modelled.
        self.band_edge = max(self.width, 0.9) * (1 + link.pulses.rolloff) / 2
        count = -(-_PREAMBLE_SYMBOLS // link.n)
        like = torch.zeros(0, dtype=link.dtype, device=link.device)
        self.preamble = known_sequence("preamble", count * link.n, like).reshape(count, link.n)
        try:
            self.bounds(math.inf, math.inf)
        except InputError:
            raise InputError(
                f"Delays of {self.csi.max_delay} symbols with a Doppler of {self.csi.max_doppler:.3g} are more than "
                f"receive can search at link.n={link.n}. Lower csi.max_delay or csi.max_doppler."
            ) from None

    def bounds(self, delay_spread: float, doppler_spread: float) -> EstimatedCsi:
        """For paths that spread so far to either side of their middle, which may be any path that the link allows."""
        csi = self.csi
        delay = min(delay_spread, csi.max_delay or 0) + _DELAY_MARGIN
        doppler = min(doppler_spread, 2 * (csi.max_doppler or 0) + _DOPPLER_MARGIN) + _DOPPLER_MARGIN
        wanted = replace(csi, max_delay=math.ceil(2 * delay), max_doppler=math.ceil(8 * doppler) / 8, fractional=True)
        return wanted.for_channel(self.link.channel, self.link.n)

    def preamble_symbols(self) -> Tensor:
        """The symbols that would modulate to the preamble, so that it can be treated as frames like any other."""
        data = (self.preamble - self.link.pilot(self.preamble)) / math.sqrt(1 - self.link.pilot_power)
        return self.link.modulator.adjoint(data)

    def preamble_waveform(self) -> Tensor:
        return self._without_tails(self.preamble)

    def pilot_waveform(self) -> Tensor:
        """What every data frame has in common."""
        return self._without_tails(self.link.pilot(self.preamble).reshape(1, -1))

    def symbols(self, bits: Tensor) -> Tensor:
        symbols: Tensor = self.link.constellation(self.code(bits.to(self.link.device)))
        return symbols

    @torch.no_grad()
    def waveform(self, payload: bytes) -> Iterator[Tensor]:
        """γ·x_tx of the whole burst, a stretch at a time."""
        overlap = 2 * self.link.pulses.span * self.link.pulses.oversampling
        shares, size = self.framing.split(payload), max(1, _SYMBOLS_AT_ONCE // self.slot)
        stretch = self._shaped(self.preamble)
        for first in range(0, len(shares), size):
            bits = [
                self.framing.pack(number, share) for number, share in enumerate(shares[first : first + size], first)
            ]
            yield self.link.drive() * stretch[:-overlap]
            tail, stretch = stretch[-overlap:], self._shaped(self.link.modulate(self.symbols(torch.stack(bits))))
            stretch[:overlap] += tail
        yield self.link.drive() * stretch

    def _without_tails(self, samples: Tensor) -> Tensor:
        """It starts at the middle of the first symbol of the first prefix."""
        edge = self.link.pulses.span * self.link.pulses.oversampling
        return self._shaped(samples)[edge:-edge]

    def _shaped(self, samples: Tensor) -> Tensor:
        """Frames ``[B, N]`` one after another, with room for the pulse's tails at both ends."""
        span = self.link.pulses.span
        shaped: Tensor = self.link.pulses(torch.nn.functional.pad(self.link.guard(samples).flatten(), (span, span)))
        return shaped

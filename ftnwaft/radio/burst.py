"""The layout of a burst: known preamble frames, then data frames, each inside its guard."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.link import Link
from ftnwaft.link.stages.layout import recorded_places
from ftnwaft.link.transmitter import ADDED
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.link.waveform.waft import Waft
from ftnwaft.numerics.tensors import as_number
from ftnwaft.radio.framing import Framing

_PREAMBLE_SYMBOLS = 512
_SHORTEST = 256
_LONGEST = 4096
_SYMBOLS_AT_ONCE = 2**16
_DELAY_MARGIN = 1.0
_DOPPLER_MARGIN = 0.25


class Burst:
    def __init__(self, link: Link) -> None:
        assert link.code is not None and link.csi is not None
        if not _SHORTEST <= link.n <= _LONGEST:
            raise InputError(f"link.n={link.n} is not allowed in a burst: use {_SHORTEST} to {_LONGEST}.")
        if link.antennas > 1:
            raise InputError(f"link.antennas={link.antennas} is not allowed in a burst: a recording has one channel.")
        if link.modulator.pilot_layout:
            raise InputError(
                f"link.pilot={link.pilot_kind} is not allowed in a burst, whose receiver tracks the superimposed pilot."
            )
        self.link = link
        self.code = link.code
        self.csi = link.csi
        self.framing = Framing(link.bits_per_frame)
        self.slot = link.samples_on_air
        self.width = as_number(link.pulses.xi)
        """Of its spectrum at half power, over the symbol rate."""
        # The receive filter is wider than a compressed pulse, and the distortion that it passes is modelled.
        self.band_edge = max(self.width, 0.9) * (1 + link.pulses.rolloff) / 2
        count = -(-_PREAMBLE_SYMBOLS // link.n)
        like = torch.zeros(0, dtype=link.dtype, device=link.device)
        known = known_sequence("preamble", count * link.modulator.symbol_count, like).reshape(count, -1)
        # The WAFT's preamble is the same samples at any order. Other modulators may leave subcarriers empty.
        self._preamble_symbols = None if isinstance(link.modulator.unwrapped, Waft) else known
        self.preamble = known if self._preamble_symbols is None else link.modulate(known)
        self.recorded = recorded_places(link.modulator, link.guard, link.device)
        """The places in a frame's slot of the N samples that a receiver keeps."""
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
        return wanted.for_channel(self.link.channel, self.link.n).for_pilots(self.link.modulator)

    def preamble_symbols(self) -> Tensor:
        """The symbols that would modulate to the preamble, so that it can be treated as frames like any other."""
        if self._preamble_symbols is not None:
            return self._preamble_symbols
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
        """The whole burst as it goes into the amplifier, a stretch at a time.

        Each stretch is made with a frame to either side, so that every stage sees what it would in one piece.
        """
        oversampling = self.link.pulses.oversampling
        span = self.link.pulses.span
        shares = self.framing.split(payload)
        total = len(self.preamble) + len(shares)
        size = max(1, _SYMBOLS_AT_ONCE // self.slot)
        sender = self.link.with_changes(arrange_frames=self._in_a_row)
        for first in range(0, total, size):
            numbers = range(max(first - 1, 0), min(first + size + 1, total))
            made = sender.amplifier_input(sender.waveform(self._frames(numbers, shares)))[0]
            start = (span + self.slot) * oversampling if first else 0
            end = -(span + self.slot) * oversampling if first + size < total else None
            yield made[start:end]

    def _frames(self, numbers: range, shares: Sequence[bytes]) -> Tensor:
        """The symbols of these frames of the burst, in which the preamble's count first."""
        data = [number - len(self.preamble) for number in numbers if number >= len(self.preamble)]
        bits = torch.stack([self.framing.pack(number, shares[number]) for number in data])
        return torch.cat([self.preamble_symbols()[numbers.start :], self.symbols(bits)])

    def _without_tails(self, samples: Tensor) -> Tensor:
        """Through the guard and the pulse alone. It starts at the middle of the first symbol of the first prefix."""
        edge = self.link.pulses.span * self.link.pulses.oversampling
        shaping = self.link.chain().replacing("guard", self._in_a_row).without(ADDED)
        return shaping.starting_at("guard").before("back_off")(samples)[0, edge:-edge]

    def _in_a_row(self, samples: Tensor) -> Tensor:
        """Frames ``[B, N]`` as one signal ``[1, samples]``, with room for the pulse's tails at both ends."""
        span = self.link.pulses.span
        layout = self.link.layout(samples)
        guarded = self.link.guard(samples) if layout is None else layout.extend(samples)[:, : layout.occupied]
        return torch.nn.functional.pad(guarded.reshape(1, -1), (span, span))

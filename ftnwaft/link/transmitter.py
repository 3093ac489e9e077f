"""Symbols in, the amplifier's output out, and what that output is on average."""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ftnwaft.limits import checked
from ftnwaft.link.amplifiers.base import Amplifier, MemorylessAmplifier
from ftnwaft.link.amplifiers.bussgang import gaussian_gain, measured_gain
from ftnwaft.link.stages.guard import Guard
from ftnwaft.link.stages.layout import Layout
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.link.waveform.constellation import Qam
from ftnwaft.link.waveform.modulator import Modulator
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.module_state import module_state, own_state, own_tensors
from ftnwaft.randomness import Stream, random_bits, stream_generator
from ftnwaft.tensors import Scalar, as_double, complex_dtype, moved, power

_SYMBOLS_WHILE_LEARNING = 2**12  # for an assumed amplifier whose parameters change in every step
_RESPONSES_KEPT = 4
_SPECTRUM_BINS = 64


class Response(NamedTuple):
    """What an amplifier does to this waveform on average. Powers are taken after the receive filter."""

    gain: Tensor  # κ̃; it may be complex
    distortion_ratio: Tensor  # over the power of the linear part
    output_power: Tensor
    distortion_spectrum: Tensor  # of mean 1, in equal bins from 0 to 1 cycle a symbol


class Transmitter(nn.Module):
    """Constellation, modulator, pilot, guard, pulse, back-off and amplifier."""

    guard: Guard
    _calibration_symbols = 2**17

    def __init__(
        self, qam: int, modulator: Modulator, pulses: Pulses, amplifier: Amplifier, ibo_db: Scalar, bussgang: str
    ) -> None:
        super().__init__()
        # Stored state dicts know the modulator as "waft".
        self.constellation, self.waft, self.pulses, self.amplifier = Qam(qam), modulator, pulses, amplifier
        self.ibo_db, self.bussgang = checked("link.ibo_db", ibo_db), checked("link.bussgang", bussgang)
        self.pilot_power: Scalar = 0.0
        self._responses: list[tuple[object, Response]] = []

    @property
    def modulator(self) -> Modulator:
        return self.waft

    @property
    def n(self) -> int:
        return self.modulator.n

    @property
    def device(self) -> torch.device:
        return self.constellation.odd_levels.device

    @property
    def dtype(self) -> torch.dtype:
        """The complex type of the signals."""
        return complex_dtype(self.constellation.odd_levels.dtype)

    @property
    def has_pilot(self) -> bool:
        return isinstance(self.pilot_power, Tensor) or self.pilot_power > 0

    def pilot(self, like: Tensor) -> Tensor:
        """The known part ``[N]`` of every frame's time samples."""
        if not self.has_pilot:
            return like.new_zeros(self.n)
        if pilots := self.modulator._pilots:
            values = moved(pilots.values, like.device, like.dtype)
            return (self.pilot_power * self.n) ** 0.5 * self.modulator._pilot_operator(like).forward(values)
        sequence = known_sequence("pilot", self.modulator.symbol_count, like)
        if self.fill < 1:  # the empty subcarriers stay empty
            sequence = self.modulator(sequence) * self.fill**-0.5
        return self.pilot_power**0.5 * sequence

    @property
    def fill(self) -> float:
        """Symbols for each sample."""
        return self.modulator.symbol_count / self.n

    def data_scale(self) -> Scalar:
        """The factor on W·x that brings the frame, with its pilot, to a mean power of 1."""
        scale: Scalar = ((1 - self.pilot_power) / self.fill) ** 0.5
        return scale

    def layout(self, like: Tensor) -> Layout | None:
        """Of a frame that has more than one cyclic guard, or another kind."""
        return None if self.modulator.is_cyclic else Layout(self.modulator, self.guard, like)

    def modulate(self, symbols: Tensor) -> Tensor:
        """s ``[B, N]``: the modulated symbols, with the pilot over or between them."""
        samples: Tensor = self.modulator(symbols)
        return self.data_scale() * samples + self.pilot(samples) if self.has_pilot or self.fill < 1 else samples

    def waveform(self, symbols: Tensor) -> Tensor:
        """x_tx ``[B, Q·N]``: at a mean power of 1, ahead of the back-off. Guards add to it unless cyclic."""
        samples = self.modulate(symbols)
        if layout := self.layout(samples):
            samples = layout.extend(samples)[..., : layout.occupied]
        shaped: Tensor = self.pulses(samples)
        return shaped

    def drive(self) -> Scalar:
        """γ = A_sat·10^(−IBO/20), the scaling ahead of the amplifier."""
        drive: Scalar = self.amplifier.reference_input() * 10 ** (-self.ibo_db / 20)
        return drive

    def amplify(self, waveform: Tensor) -> Tensor:
        """f(γ·x_tx)."""
        amplified: Tensor = self.amplifier(self.drive() * waveform)
        return amplified

    def calibration_waveform(self) -> Tensor:
        """x_tx of a fixed set of frames, which the transmitter's averages are measured on."""
        return self._fixed_waveform(self._calibration_symbols)

    def _response(self, amplifier: Amplifier) -> Response:
        """With ``amplifier`` in place of its own. It is kept until a setting or parameter changes."""
        parts = self.modulator, self.guard, self.pulses, self.amplifier, amplifier
        tensors = chain(own_tensors(self), *(own_tensors(module) for part in parts for module in part.modules()))
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return self._measure(amplifier)
        state = self.device, self.dtype, self.constellation.order, own_state(self), list(map(module_state, parts))
        if (found := next((response for known, response in self._responses if known == state), None)) is None:
            with torch.inference_mode(False), torch.no_grad():
                found = self._measure(amplifier)
            if not torch.compiler.is_compiling():
                self._responses = [(state, found), *self._responses[: _RESPONSES_KEPT - 1]]
        return found

    def _measure(self, amplifier: Amplifier) -> Response:
        learns = amplifier is not self.amplifier and any(True for _ in amplifier.parameters())
        waveform = self._fixed_waveform(_SYMBOLS_WHILE_LEARNING) if learns else self.calibration_waveform()
        amplified = amplifier(self.drive() * waveform)
        if self.bussgang == "gaussian" and isinstance(amplifier, MemorylessAmplifier):
            gain = gaussian_gain(amplifier, as_double(self.drive(), self.device))
        else:
            gain = measured_gain(waveform, amplified)
        distortion = self.pulses.receive(amplified * (1 / gain) - waveform)
        # Dividing by the power of the bits drawn removes most of their sampling error.
        output_power = power(self.pulses.receive(amplified)).mean() / power(waveform).mean()
        return Response(gain, power(distortion).mean(), output_power, _spectrum(distortion.detach()))

    def _fixed_waveform(self, symbols: int) -> Tensor:
        shape = (max(1, symbols // self.n), self.modulator.symbol_count * self.constellation.bits_per_symbol)
        return self.waveform(
            self.constellation(random_bits(shape, stream_generator(0, Stream.AUXILIARY)).to(self.device))
        )


def _spectrum(frames: Tensor) -> Tensor:
    periodogram = power(torch.fft.fft(frames)).mean(0, keepdim=True)
    binned = nn.functional.adaptive_avg_pool1d(periodogram, _SPECTRUM_BINS)[0]
    return binned / binned.mean().clamp_min(torch.finfo(binned.dtype).tiny)  # a linear amplifier has none

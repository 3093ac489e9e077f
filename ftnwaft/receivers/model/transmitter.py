"""What a receiver knows of the transmitter: all of it, or all but the amplifier."""

import copy
from functools import cached_property, partial
from typing import Self, cast

import torch
from torch import Tensor

from ftnwaft.link.amplifiers.base import Amplifier, MemorylessAmplifier
from ftnwaft.link.amplifiers.learned import LearnedAmplifier
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.stages.base import Stage
from ftnwaft.link.stages.pulses import CyclicFilter
from ftnwaft.link.transmitter import Transmitter
from ftnwaft.link.waveform.blocks import Blockwise
from ftnwaft.link.waveform.footprint import Footprint
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.numerics.tensors import Scalar, complex_dtype, constant, mean_power, power
from ftnwaft.receivers.model.amplifier_terms import CURVE, IN_BAND, LINEAR, PRIOR_VARIANCES, TERMS, amplifier_terms
from ftnwaft.receivers.model.fitted_taps import FittedTaps
from ftnwaft.receivers.model.rows import Rows

Taps = ChannelTaps | FittedTaps
_LEAST_KNOWN = 0.01  # of a sample's power
_DRIFT = 1e-4  # the least share of its prior variance that a pooled weight keeps, as amplifiers warm up


class TransmitterModel:
    """The amplifier's output is ``gain``·(pulses(s + ``pilot``) + distortion), for data samples s = W·x."""

    gain: Tensor
    distortion_ratio: Tensor
    distortion_spectrum: Tensor
    error_power: Scalar = 0.0
    """The power of the error in its distortion."""

    def __init__(self, sender: Transmitter, isi_taps: int, antennas: int, like: Tensor) -> None:
        self._like = like = like.new_empty(0, dtype=complex_dtype(like.dtype))
        self.sender = sender
        self.rows = Rows(sender.n, antennas, sender.layout(like))
        modulator = sender.modulator
        self.n = self.rows.length
        self.constellation = sender.constellation
        self.pulses = sender.pulses
        self.modulator = modulator.operator(like)
        self.data_share = sender.data_scale()
        self.fill = sender.fill
        self.symbol_count = modulator.symbol_count
        self.block = modulator.n // modulator.blocks
        self.has_subcarriers = modulator.has_subcarriers
        self.kept_table = sender.kept_table
        self.occupied_bins = modulator.occupied_bins(like.device)
        dropped = self.pulses.span - isi_taps
        self.isi = self.pulses.isi(like.device)[dropped : 2 * self.pulses.span + 1 - dropped]
        self.pilot = sender.pilot(like) * (1 / self.data_share)
        self.has_pilot = sender.has_pilot
        self.pilot_symbols = modulator.pilot_layout
        self.pilot_cells = modulator.pilot_operator(like) if self.pilot_symbols else None

    @property
    def repeats_a_block(self) -> bool:
        """Whether it treats each block as it would a frame. A user's stage may look at the whole frame."""
        sender = self.sender
        stages = [cast(Stage, stage) for stage in sender.stages]
        are_ours = (type(one).__module__.startswith("ftnwaft.") or one.is_memoryless(sender) for one in stages)
        return isinstance(sender.modulator, Blockwise) and all(are_ours)

    def of_blocks(self) -> Self:
        """For a batch in which each block of each frame stands as a frame of its own."""
        assert isinstance(self.sender.modulator, Blockwise)
        block = self.sender.with_changes(waft=self.sender.modulator.block)
        twin = copy.copy(self)
        for name in ("_transmit_filter", "_receive_filter", "_both_filters"):
            vars(twin).pop(name, None)
        twin.sender = block
        twin.rows = Rows(block.n, self.rows.antennas, block.layout(self._like))
        twin.n = twin.rows.length
        twin.modulator = block.modulator.operator(self._like)
        twin.symbol_count = block.modulator.symbol_count
        twin.kept_table = block.kept_table
        twin.pilot = self.pilot.view(-1, block.n)
        return twin

    def pilots(self, frames: int) -> Tensor:
        """``[frames, N]``. Blocks that stand as frames each have their own."""
        return (
            self.pilot.expand(frames, -1) if self.pilot.ndim == 1 else self.pilot.repeat(frames // len(self.pilot), 1)
        )

    def footprint(self, least_frequencies: int) -> Footprint:
        make = partial(self.modulator.footprint, self.rows.n, least_frequencies, self._like.device)
        return self.kept_table(("footprint", least_frequencies, self._like.dtype, self._like.device), make)

    def no_symbols(self, frames: Tensor) -> Tensor:
        return self._like.new_zeros(len(frames), self.symbol_count)

    def probes(self, count: int) -> Tensor:
        """Fixed symbols ``[count, symbols]`` that stand in for data, to measure where it goes."""
        return known_sequence("probes", count * self.symbol_count, self._like).view(count, -1)

    def by_frame(self, value: Tensor) -> Tensor:
        """A number for all, or for each antenna's own fit of the amplifier, as one that suits ``[B, 1]``."""
        return self.rows.averaged(value) if value.ndim else value

    def interpolate(self, samples: Tensor) -> Tensor:
        return self._transmit_filter.interpolate(samples)

    def shaped(self, samples: Tensor) -> Tensor:
        """The oversampled waveform of data samples and pilot."""
        return self._linear(self._with_pilot(samples))

    def distortion(self, samples: Tensor) -> Tensor:
        """d, on the oversampled waveform."""
        return self._distortion_of(self._with_pilot(samples))

    def expected_distortion(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """E[d] for uncertain samples, and the share ``[B, 1]`` of the distortion's power that this leaves.

        If the mean μ holds a share ρ² of the signal's power, E[d] = ρ³·d(μ/ρ) and a share 1 − ρ⁶ remains. That
        is exact for third-order distortion, and for any amplifier once the symbols are known. With a ``variance``
        for each sample, ρ and that share are each sample's own.
        """
        samples, root, known = self._at_full_power(mean, variance)
        return self._distortion_of(samples) * self._oversampled(root * known), 1 - known**3

    def filtered(self, waveform: Tensor, halves: bool) -> list[Tensor]:
        """The receive filter's output at the symbol instants, and with ``halves`` also delayed by half a symbol."""
        if not halves:
            return [self._receive_filter.decimate(waveform)]
        return list(self._both_filters.decimate(waveform.unsqueeze(-2)).unbind(-2))

    def arrival(self, channel: Taps, waveform: Tensor) -> Tensor:
        """An oversampled waveform, after the channel and the receive filter.

        It filters first, as the paper's H·G does: the channel is taken to stand still for the length of the filter.
        """
        phases = zip(channel.bare or (channel,), self.filtered(waveform, halves=len(channel.bare) > 1), strict=True)
        first, *others = (taps.forward(signal) for taps, signal in phases)
        return sum(others, first)

    def departure(self, channel: Taps, samples: Tensor) -> Tensor:
        """The adjoint of :meth:`arrival`."""
        phases = zip(channel.bare or (channel,), self._both_filters.response, strict=False)
        first, *others = (CyclicFilter(one.conj()).interpolate(taps.adjoint(samples)) for taps, one in phases)
        return sum(others, first)

    def _with_pilot(self, samples: Tensor) -> Tensor:
        if self.has_pilot and self.pilot.ndim > 1:
            return samples + self.rows.repeated(self.pilots(len(samples) // self.rows.antennas))
        return samples + self.pilot if self.has_pilot else samples

    def _at_full_power(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ/ρ with the pilot, then ρ and ρ²."""
        samples = self._with_pilot(mean)
        if variance.shape[-1] > 1:
            known = (1 - variance / (self.fill + mean_power(self.pilot))).clamp_min(_LEAST_KNOWN)
        else:
            known_power = mean_power(samples)
            known = known_power / (known_power + (variance if self.fill == 1 else self.fill * variance))
        root = (known + 1e-12).sqrt()
        return samples * root.reciprocal(), root, known

    def _oversampled(self, by_sample: Tensor) -> Tensor:
        if by_sample.shape[-1] == 1:
            return by_sample
        q = self.pulses.oversampling
        return self.rows.extend_powers(by_sample).repeat_interleave(q, -1).roll(-(q // 2), -1)

    def _linear(self, samples: Tensor) -> Tensor:
        return self.interpolate(self.rows.extend(samples))

    def _distortion_of(self, samples: Tensor) -> Tensor:
        """For a frame's samples with its pilot."""
        raise NotImplementedError

    @cached_property
    def _transmit_filter(self) -> CyclicFilter:
        return self.pulses.transmit_filter(self.n, self._like)

    @cached_property
    def _receive_filter(self) -> CyclicFilter:
        return self.pulses.receive_filter(self.n, self._like)

    @cached_property
    def _both_filters(self) -> CyclicFilter:
        """The receive filter on time, and half a symbol late."""
        late = self.pulses.late_receive_filter(self.n, self._like)
        return CyclicFilter(torch.stack([self._receive_filter.response, late.response]))


class KnownTransmitter(TransmitterModel):
    """With an assumed ``amplifier``, the back-off, and the true linear gain, which any channel estimate includes."""

    def __init__(
        self, sender: Transmitter, isi_taps: int, antennas: int, like: Tensor, amplifier: Amplifier, cancels: bool
    ) -> None:
        super().__init__(sender, isi_taps, antennas, like)
        self.amplifier = amplifier
        assumed = sender.response_to(amplifier, cancels)
        share = self.data_share
        true = assumed if amplifier is sender.amplifier else sender.response_to(sender.amplifier, cancels)
        self.gain, self.assumed_gain = (one.gain.to(like.device) * share for one in (true, assumed))
        self.drive = sender.drive() * share
        self.distortion_ratio = assumed.distortion_ratio / share**2
        self.distortion_spectrum = assumed.distortion_spectrum
        self._linear_over_gain = self.drive / self.assumed_gain
        self.stages = [cast(Stage, stage) for stage in sender.stages]
        self.chain = (
            sender.chain().after("modulator").replacing("guard", self.rows.extend).replacing("amplifier", amplifier)
        )

    def of_blocks(self) -> Self:
        twin = super().of_blocks()
        twin.chain = self.chain.replacing("guard", twin.rows.extend)
        return twin

    def after_the_pulse(self, waveform: Tensor) -> Tensor:
        """The rest of the chain, for a waveform of mean power 1."""
        return self.chain.after("pulse")(waveform)

    def _distortion_of(self, samples: Tensor) -> Tensor:
        linear = self._linear(samples)
        if self.stages or type(self.amplifier).forward is not MemorylessAmplifier.forward:
            return self.chain(samples * self.data_share) * (1 / self.assumed_gain) - linear
        # What is left of the chain is one gain for each sample, which is real more often than not.
        gain = cast(MemorylessAmplifier, self.amplifier).gain(power(linear) * self.drive**2)
        return linear * (gain * self._linear_over_gain - 1)


class LearnedTransmitter(TransmitterModel):
    """With each frame's own ``weights`` ``[B, terms]`` of the amplifier's terms. The gain is left to the channel."""

    def __init__(
        self, sender: Transmitter, isi_taps: int, antennas: int, like: Tensor, amplifier: LearnedAmplifier
    ) -> None:
        super().__init__(sender, isi_taps, antennas, like)
        self.gain = self._like.real.new_ones(())
        self.distortion_spectrum = self._like.real.new_ones(1)  # unknown, so taken to be as wide as it can be
        self._widest = constant(PRIOR_VARIANCES, like.device, self.gain.dtype)
        weights, variances = amplifier.pooled or (self._like.new_zeros(TERMS), self._widest)
        self.prior_weights, self.prior_variances = (
            one.expand(len(like) * antennas, -1) for one in (weights, variances)
        )
        self._set(self.prior_weights, self.prior_variances)

    def with_weights(self, weights: Tensor, variances: Tensor) -> Self:
        twin = copy.copy(self)
        twin._set(weights, variances)
        return twin

    def of_blocks(self) -> Self:
        twin = super().of_blocks()
        blocks = self.rows.n // self.block
        each = (one.unflatten(0, (-1, self.rows.antennas)) for one in (self.weights, self.variances))
        twin._set(*(one.repeat_interleave(blocks, 0).flatten(0, 1) for one in each))
        return twin

    def pooled(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and their variances ``[terms]``, from the prior and all that the marked ``frames`` add to it."""
        prior = 1 / self.prior_variances[0]
        found = 1 / self.variances[frames].clamp_min(1e-12)
        precision = prior + (found - prior).clamp_min(0).sum(0)
        moved = (found * (self.weights[frames] - self.prior_weights[0])).sum(0) / precision
        return self.prior_weights[0] + moved, (1 / precision).maximum(_DRIFT * self._widest)

    def expected_terms(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """As :meth:`expected_distortion`, for each term."""
        samples, root, known = self._at_full_power(mean, variance)
        scale = self._oversampled(root * known).unsqueeze(1).repeat(1, TERMS, 1)
        scale[:, LINEAR] = self._oversampled(root).unsqueeze(1)
        return self._terms(self._linear(samples)) * scale, 1 - known**3

    def expected_distortion(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        terms, left = self.expected_terms(mean, variance)
        return self.weighted(terms), left

    def weighted(self, terms: Tensor) -> Tensor:
        return (self.weights.unsqueeze(1) @ terms).squeeze(1)

    def _set(self, weights: Tensor, variances: Tensor) -> None:
        self.weights = weights
        self.variances = variances
        self.error_power = IN_BAND * variances[:, CURVE].sum(-1, keepdim=True)
        self.distortion_ratio = (
            IN_BAND * power(weights[:, CURVE]).sum(-1, keepdim=True) + self.error_power
        ) / self.data_share**2

    def _terms(self, waveform: Tensor) -> Tensor:
        return amplifier_terms(waveform * self.data_share, self.pulses.oversampling) * (1 / self.data_share)

    def _distortion_of(self, samples: Tensor) -> Tensor:
        return self.weighted(self._terms(self._linear(samples)))


def transmitter_model(
    sender: Transmitter, isi_taps: int, antennas: int, like: Tensor, amplifier: Amplifier, cancels: bool
) -> TransmitterModel:
    """For frames ``like`` these, and a receiver that assumes this ``amplifier``."""
    if isinstance(amplifier, LearnedAmplifier):
        return LearnedTransmitter(sender, isi_taps, antennas, like, amplifier)
    return KnownTransmitter(sender, isi_taps, antennas, like, amplifier, cancels)

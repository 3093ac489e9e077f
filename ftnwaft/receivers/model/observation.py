"""A batch of received frames together with the receiver's model of them."""

from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.receivers.model.messages import MIN_PRECISION, Beliefs, Gaussian
from ftnwaft.receivers.model.transmitter import Taps, TransmitterModel
from ftnwaft.tensors import Scalar, complex_dtype, phasor, power
from ftnwaft.waveform.pulses import fold_taps, symmetric_response

NOISE_FLOOR = 1e-10
"""The least noise variance, relative to the received power. It keeps noiseless frames finite."""

Values = Mapping[str, Scalar]
Knowledge = Callable[[Beliefs, Values], "Observation"]
"""Beliefs about the symbols in, with any values that training has set; a better observation out."""


class Observation:
    """r = H·G·W·x + d_eq + n, as operators that cost O(N log N).

    κ̃ is folded into ``channel``, and each frame is scaled to unit power, so that no receiver depends on
    the level of its input. The pilot is taken out of ``received``. Combined taps hold the pulses already, so
    G is the identity for them.
    """

    def __init__(
        self,
        transmitter: TransmitterModel,
        received: Tensor,
        channel: Taps,
        noise_variance: Scalar,
        knowledge: Knowledge | None = None,
        ends_when_still: bool = False,
    ) -> None:
        self.ends_when_still = ends_when_still
        received = received.to(complex_dtype(received.dtype))
        real_type, noise = received.real.dtype, noise_column(transmitter.n, received, channel, noise_variance)
        self.transmitter, self._knowledge, gain = transmitter, knowledge, transmitter.gain
        self.n, self.constellation, self.modulator = transmitter.n, transmitter.constellation, transmitter.modulator
        self.waft = self.modulator  # its first name, which users' subclasses know
        signal_power = channel.mean_power().to(real_type) * power(gain)
        level = (signal_power + noise).detach()
        level = torch.where(level > 0, level, 1.0)
        self.received = received * level.rsqrt()
        self.channel = channel.scaled(gain * level.rsqrt())
        self.noise_variance = (noise / level).clamp_min(NOISE_FLOOR)
        self.channel_power = signal_power / level
        self.distortion_power = self.channel_power * self.transmitter.distortion_ratio
        self.isi = transmitter.isi.new_ones(1) if channel.bare else transmitter.isi
        self.isi_response = symmetric_response(self.isi, self.n).to(received.dtype)
        if transmitter.has_pilot:
            self.received = self.received - self.forward(transmitter.pilot.expand_as(received))

    def refined(
        self, prior: Gaussian, posterior: Gaussian, message: Gaussian | None = None, values: Values | None = None
    ) -> "Observation":
        """The observation for the next layer, given the last one's beliefs. It is this one if all was told."""
        return self if self._knowledge is None else self._knowledge(Beliefs(prior, posterior, message), values or {})

    def forward(self, samples: Tensor) -> Tensor:
        """H·G·s."""
        return self.channel.forward(self._filter(samples))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Gᴴ·Hᴴ·y."""
        return self._filter(self.channel.adjoint(samples))

    def normal_operator(self) -> Callable[[Tensor], Tensor]:
        """(HG)ᴴ·HG in the DFT domain, where G is diagonal.

        Autograd keeps it for the backward pass, so it must not hold the observation: that leads through the
        estimator to later layers, in a circle that is never freed.
        """
        channel, response = self.channel, self.isi_response
        return lambda spectrum: (
            response * torch.fft.fft(channel.adjoint(channel.forward(torch.fft.ifft(response * spectrum))))
        )

    def symbol_gain_and_error(self, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The share μ of each symbol that a least-squares step with this ridge recovers, and 1 − μ, ``[B, N]``.

        The exact values are the diagonal of a dense inverse. These come from |H(t, f)·G(f)|² instead.
        """
        ridge = ridge.unsqueeze(-1)
        inverse = (self.local_gain + ridge).reciprocal()
        # 1 − μ is summed on its own: by subtraction it would vanish at high SNR.
        by_time = torch.stack([(self.local_gain * inverse).mean(-1), (ridge * inverse).mean(-1)])
        local = by_time.index_select(-1, torch.arange(self.n, device=ridge.device) * by_time.shape[-1] // self.n)
        parts = (branch.carry(by_time if branch.spreads else local) for branch in self.modulator.branches)
        gain, error = sum(parts, torch.zeros_like(local))
        return gain.clamp_min(MIN_PRECISION), error

    def distortion(self, samples: Tensor) -> Tensor:
        """d_eq: the amplifier's distortion for time samples s, as it arrives."""
        return self.arrival(self.transmitter.distortion(samples))

    def arrival(self, waveform: Tensor) -> Tensor:
        """An oversampled waveform, after the channel and the receive filter."""
        return self.transmitter.arrival(self.channel, waveform)

    def disturbance(self, with_distortion: bool) -> Tensor:
        """σ², plus the mean distortion power for a receiver that does not cancel it."""
        return self.noise_variance + self.distortion_power if with_distortion else self.noise_variance

    def isi_band(self) -> tuple[Tensor, tuple[int, ...]]:
        """G as its distinct diagonals: their values ``[D]`` and their delays."""
        taps, n = self.isi.to(self.noise_variance.dtype), self.n
        if len(taps) > n:
            return fold_taps(taps, n), tuple(range(n))
        return taps, tuple(range(-(len(taps) // 2), len(taps) // 2 + 1))

    @cached_property
    def local_gain(self) -> Tensor:
        """|H(t, f)·G(f)|² on a coarse grid ``[B, times, frequencies]``, for the variance of linear steps."""
        channel_gain = self._local_channel_gain
        return channel_gain * symmetric_response(self.isi, channel_gain.shape[-1]).square().to(channel_gain.dtype)

    @cached_property
    def spectral_gain(self) -> Tensor:
        """Roughly the diagonal of (HG)ᴴ·HG in the DFT domain ``[B, N]``, for preconditioning."""
        coarse, n = self._local_channel_gain.detach().mean(1), self.n
        count = coarse.shape[-1]
        nearest = (torch.arange(n, device=coarse.device) * count + n // 2) // n % count
        # The floor covers notches that the grid happens to hit.
        return (coarse + 0.01 * self.channel_power.detach()).index_select(-1, nearest) * power(
            self.isi_response.detach()
        )

    @cached_property
    def _local_channel_gain(self) -> Tensor:
        return _channel_gain(self.channel, *gain_grid(self.n, self.channel.delays, self.received.device))

    def _filter(self, samples: Tensor) -> Tensor:
        filtered: Tensor = torch.fft.ifft(torch.fft.fft(samples) * self.isi_response)
        return filtered


def gain_grid(n: int, delays: tuple[int, ...], device: torch.device) -> tuple[Tensor, int]:
    """The instants, and the number of frequencies, at which an observation looks at the channel's gain."""
    count, times = min(n, max(64, 4 * (max(delays) - min(delays)))), min(n, 32)
    return (2 * torch.arange(times, device=device) + 1) * n // (2 * times), count


def local_gain(channel: Taps, isi: Tensor, times: Tensor, frequencies: int) -> Tensor:
    """|H(t, f)·G(f)|², ``[B, times, frequencies]``."""
    gain = _channel_gain(channel, times, frequencies)
    return gain if channel.bare else gain * symmetric_response(isi, frequencies).square().to(gain.dtype)


def _channel_gain(channel: Taps, times: Tensor, frequencies: int) -> Tensor:
    gains, frequency = channel.gains_at(times), torch.arange(frequencies, dtype=torch.float64, device=times.device)
    steering = phasor(torch.stack([-delay * (frequency / frequencies) for delay in channel.delays]))
    return power(gains.transpose(1, 2) @ steering.to(gains.dtype))


def require_frames(n: int, received: Tensor) -> None:
    if received.ndim != 2 or received.shape[1] != n:
        raise InputError(f"Received samples have shape {list(received.shape)}: use [frames, {n}].")


def noise_column(n: int, received: Tensor, channel: Taps, noise_variance: Scalar) -> Tensor:
    """σ² as ``[B or 1, 1]``, once the three are found to fit together."""
    noise = torch.as_tensor(noise_variance, dtype=received.real.dtype, device=received.device).reshape(-1, 1)
    require_frames(n, received)
    frames = len(received)
    if isinstance(channel, ChannelTaps) and (len(channel.gains), channel.gains.shape[-1]) != (frames, n):
        raise InputError(f"Channel gains have shape {list(channel.gains.shape)}: use [{frames}, taps, {n}].")
    if len(noise) not in (1, frames):
        raise InputError(f"There are {len(noise)} noise variances: give one, or {frames}.")
    return noise

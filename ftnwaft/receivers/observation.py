"""A batch of received frames together with the receiver's model of them."""

from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.link import Link
from ftnwaft.tensors import Scalar, complex_dtype, phasor, power
from ftnwaft.waveform.pulses import CyclicFilter, fold_taps, symmetric_response

NOISE_FLOOR = 1e-10
"""The least noise variance, relative to the received power. It keeps noiseless frames finite."""


class Observation:
    """r = H·G·W·x + d_eq + n, as operators that cost O(N log N).

    κ̃ is folded into ``channel``, and each frame is scaled to unit power, so that no receiver depends on
    the level of its input.
    """

    def __init__(self, link: Link, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> None:
        received = received.to(complex_dtype(received.dtype))
        real_type, device = received.real.dtype, received.device
        noise = torch.as_tensor(noise_variance, dtype=real_type, device=device).reshape(-1, 1)
        _check_shapes(link.n, received, channel, noise)
        calibration = link.calibration()
        self.link = link
        gain, self.assumed_gain = calibration.gain.to(device), calibration.assumed_gain.to(device)
        taps = ChannelTaps(channel.gains.to(received.dtype), channel.delays)
        signal_power = taps.mean_power() * power(gain)
        level = (signal_power + noise).detach()
        level = torch.where(level > 0, level, 1.0)
        self.received = received * level.rsqrt()
        self.channel = ChannelTaps(taps.gains * (gain * level.rsqrt()).unsqueeze(-1), taps.delays)
        self.noise_variance = (noise / level).clamp_min(NOISE_FLOOR)
        self.channel_power = signal_power / level
        self.distortion_power = self.channel_power * (calibration.distortion_power / power(gain))
        self.waft = link.waft.operator(received)
        dropped = link.pulses.span - link.isi_taps
        self.isi = link.pulses.isi(device)[dropped : 2 * link.pulses.span + 1 - dropped]
        self.isi_response = symmetric_response(self.isi, link.n).to(received.dtype)

    def forward(self, samples: Tensor) -> Tensor:
        """H·G·s."""
        return self.channel.forward(self._filter(samples))

    def adjoint(self, samples: Tensor) -> Tensor:
        """Gᴴ·Hᴴ·y."""
        return self._filter(self.channel.adjoint(samples))

    def distortion(self, samples: Tensor) -> Tensor:
        """d_eq: the amplifier's distortion for time samples s, as it arrives."""
        transmit, receive = self._filters
        waveform = transmit.interpolate(samples)
        amplified = self.link.assumed_amplifier(self.link.drive() * waveform)
        return self.channel.forward(receive.decimate(amplified * (1 / self.assumed_gain) - waveform))

    def disturbance(self, with_distortion: bool) -> Tensor:
        """σ², plus the mean distortion power for a receiver that does not cancel it."""
        return self.noise_variance + self.distortion_power if with_distortion else self.noise_variance

    def isi_band(self) -> tuple[Tensor, tuple[int, ...]]:
        """G as its distinct diagonals: their values ``[D]`` and their delays."""
        taps, n = self.isi.to(self.noise_variance.dtype), self.link.n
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
        coarse, n = self._local_channel_gain.detach().mean(1), self.link.n
        count = coarse.shape[-1]
        nearest = (torch.arange(n, device=coarse.device) * count + n // 2) // n % count
        # The floor covers notches that the grid happens to hit.
        return (coarse + 0.01 * self.channel_power.detach()).index_select(-1, nearest) * power(
            self.isi_response.detach()
        )

    @cached_property
    def _local_channel_gain(self) -> Tensor:
        n, device, delays = self.link.n, self.received.device, self.channel.delays
        count, times = min(n, max(64, 4 * (max(delays) - min(delays)))), min(n, 32)
        frequency = torch.arange(count, dtype=torch.float64, device=device) / count
        steering = phasor(torch.stack([-delay * frequency for delay in delays])).to(self.received.dtype)
        middles = (2 * torch.arange(times, device=device) + 1) * n // (2 * times)
        return power(self.channel.gains.index_select(-1, middles).transpose(1, 2) @ steering)

    @cached_property
    def _filters(self) -> tuple[CyclicFilter, CyclicFilter]:
        pulses, n = self.link.pulses, self.link.n
        return pulses.transmit_filter(n, self.received), pulses.receive_filter(n, self.received)

    def _filter(self, samples: Tensor) -> Tensor:
        filtered: Tensor = torch.fft.ifft(torch.fft.fft(samples) * self.isi_response)
        return filtered


def _check_shapes(n: int, received: Tensor, channel: ChannelTaps, noise: Tensor) -> None:
    if received.ndim != 2 or received.shape[1] != n:
        raise InputError(f"Received samples have shape {list(received.shape)}: use [frames, {n}].")
    frames = len(received)
    if (len(channel.gains), channel.gains.shape[-1]) != (frames, n):
        raise InputError(f"Channel gains have shape {list(channel.gains.shape)}: use [{frames}, taps, {n}].")
    if len(noise) not in (1, frames):
        raise InputError(f"There are {len(noise)} noise variances: give one, or {frames}.")

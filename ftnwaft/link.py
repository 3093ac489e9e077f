"""The physical chain: bits in, received frames out."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ftnwaft.amplifiers.analytic import RappAmplifier
from ftnwaft.amplifiers.base import Amplifier, MemorylessAmplifier
from ftnwaft.amplifiers.bussgang import gaussian_gain, measured_gain
from ftnwaft.channels.csi import EstimatedCsi
from ftnwaft.channels.importance import PLAIN, draw_faded
from ftnwaft.channels.models import ChannelModel, PaperChannel
from ftnwaft.channels.paths import Paths
from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.errors import InputError
from ftnwaft.limits import checked
from ftnwaft.randomness import Stream, complex_normal, random_bits, stream_generator
from ftnwaft.tensors import Scalar, as_double, as_number, complex_dtype, power
from ftnwaft.waveform.constellation import Qam
from ftnwaft.waveform.guard import Guard
from ftnwaft.waveform.ldpc import LdpcCode
from ftnwaft.waveform.pilots import known_sequence
from ftnwaft.waveform.pulses import Pulses
from ftnwaft.waveform.waft import Waft

_CALIBRATION_SYMBOLS = 2**17
_PILOT_POWER = 0.08


@dataclass(frozen=True)
class Frames:
    """A batch of B simulated frames. Receivers take ``received``, ``channel`` and ``noise_variance``."""

    bits: Tensor  # [B, N·log2 M], or the information bits [B, k] of a coded link
    symbols: Tensor  # [B, N]
    received: Tensor  # [B, N]
    channel: ChannelTaps
    noise_variance: Tensor  # [B]
    paths: Paths
    weights: Tensor  # [B], 1 unless importance sampled

    def __getitem__(self, frames: slice | Tensor) -> "Frames":
        return Frames(**{name: value[frames] for name, value in vars(self).items()})


class Calibration(NamedTuple):
    """What the transmitter does on average. Powers are taken after the receive filter, with no channel."""

    gain: Tensor  # κ̃ of the true amplifier; it may be complex
    assumed_gain: Tensor  # κ̃ of the amplifier that receivers assume
    distortion_power: Tensor  # as receivers assume it
    received_power: Tensor


class Link(nn.Module):
    """QAM, WAFT, guard, FTN pulse, back-off, amplifier, channel, receive filter and noise.

    The defaults are the paper's. ``alpha``, ``beta``, ``xi`` and ``ibo_db`` may be ``nn.Parameter``.
    ``receiver_amplifier`` is the amplifier that receivers assume, where that is not the true one.
    ``pilot_power`` is the share of the power that goes to a known sequence laid over the data.
    ``csi`` turns that on, and has training and evaluation hide the channel from receivers.

    >>> frames = Link(n=64).sample(3, snr_db=20, generator=torch.Generator().manual_seed(0))
    >>> frames.received.shape, frames.bits.shape
    (torch.Size([3, 64]), torch.Size([3, 128]))
    """

    def __init__(
        self,
        *,
        n: int = 512,
        qam: int = 4,
        alpha: Scalar = 0.9,
        beta: Scalar | None = None,
        xi: Scalar = 0.9,
        rolloff: float = 0.3,
        oversampling: int = 4,
        span: int = 8,
        ibo_db: Scalar = 4.0,
        isi_taps: int | None = None,
        prefix: int | None = None,
        suffix: int | None = None,
        bussgang: str = "gaussian",
        pilot_power: float | None = None,
        amplifier: Amplifier | None = None,
        receiver_amplifier: Amplifier | None = None,
        channel: ChannelModel | None = None,
        code: LdpcCode | None = None,
        csi: EstimatedCsi | None = None,
        snr_reference: str = "saturation",
    ) -> None:
        super().__init__()
        self.constellation = Qam(qam)
        self.waft = Waft(n, alpha, beta)
        self.pulses = Pulses(xi, rolloff, oversampling, span)
        self.amplifier = RappAmplifier() if amplifier is None else amplifier
        self.channel = PaperChannel() if channel is None else channel
        self.receiver_amplifier = receiver_amplifier
        for name, base in (("amplifier", Amplifier), ("assumed_amplifier", Amplifier), ("channel", ChannelModel)):
            if not isinstance(getattr(self, name), base):
                raise InputError(f"The {name} must be a subclass of ftnwaft.{base.__name__}.")
        self.channel = self.channel.for_link(n, 1.0 if isinstance(xi, Tensor) and xi.is_meta else as_number(xi))
        if self.channel.max_delay >= n:
            raise InputError(f"link.n={n} must exceed the channel's longest delay, {self.channel.max_delay}.")
        self.guard = _size_guard(
            prefix, suffix, self.channel.max_delay - (-self.amplifier.memory // oversampling), span
        )
        self.ibo_db = checked("link.ibo_db", ibo_db)
        self.isi_taps = span if isi_taps is None else min(span, checked("link.isi_taps", isi_taps))
        self.bussgang = checked("link.bussgang", bussgang)
        self.snr_reference = checked("snr_reference", snr_reference)
        self.code = None if code is None else code.for_link(n, self.constellation.bits_per_symbol)
        self.csi = None if csi is None else csi.for_channel(self.channel, n)
        default_power = 0.0 if csi is None else _PILOT_POWER
        self.pilot_power = default_power if pilot_power is None else checked("link.pilot_power", pilot_power)
        if csi is not None and not self.pilot_power:
            raise InputError("csi=estimated needs pilots: set link.pilot_power above 0, or to null.")
        if self.csi:
            self.csi.warn_if_starved(n * self.pilot_power)
        _warn_if_chirp_is_slow(self.waft, self.channel.max_doppler or 0)
        self._calibrated: tuple[object, Calibration] | None = None

    @property
    def n(self) -> int:
        return self.waft.n

    @property
    def bits_per_frame(self) -> int:
        """The information bits, which a code makes fewer than N·log2 M."""
        return self.n * self.constellation.bits_per_symbol if self.code is None else self.code.information_bits

    @property
    def assumed_amplifier(self) -> Amplifier:
        return self.amplifier if self.receiver_amplifier is None else self.receiver_amplifier

    @property
    def device(self) -> torch.device:
        return self.constellation.odd_levels.device

    @property
    def dtype(self) -> torch.dtype:
        """The complex type of this link's signals."""
        return complex_dtype(self.constellation.odd_levels.dtype)

    def sample(
        self, frames: int, snr_db: Scalar, generator: torch.Generator, fade_powers: Sequence[float] = PLAIN
    ) -> Frames:
        """Draw bits, channels and noise. Several ``fade_powers`` turn on importance sampling."""
        bits = random_bits((frames, self.bits_per_frame), generator)
        paths, weights = draw_faded(self.channel, frames, generator, fade_powers)
        sent: Frames = self(bits, snr_db, generator, paths)
        return replace(sent, weights=weights.to(self.device))

    def forward(self, bits: Tensor, snr_db: Scalar, generator: torch.Generator, paths: Paths | None = None) -> Frames:
        """Send ``[B, bits_per_frame]`` at one SNR or ``[B]`` of them, over ``paths`` or a fresh draw."""
        if bits.ndim != 2 or bits.shape[1] != self.bits_per_frame:
            raise InputError(f"Bits have shape {list(bits.shape)}: use [frames, {self.bits_per_frame}].")
        complex_type = self.dtype
        bits = bits.to(self.device)
        symbols = self.constellation(bits if self.code is None else self.code(bits))
        paths = (self.channel(len(bits), generator) if paths is None else paths).to(symbols)
        variance = self.noise_variance(snr_db).to(symbols.real.dtype).expand(len(bits))
        noise = complex_normal(symbols.shape, generator).to(self.device, complex_type)
        received = self.propagate(symbols, paths) + variance.sqrt()[:, None] * noise
        weights = torch.ones_like(variance, dtype=torch.float64)
        return Frames(bits, symbols, received, paths.taps(self.n, self.pulses), variance, paths, weights)

    def propagate(self, symbols: Tensor, paths: Paths) -> Tensor:
        """The chain without noise: symbols ``[B, N]`` to received samples ``[B, N]``."""
        guarded = self.guard(self.modulate(symbols))
        # Silence on both sides makes the cyclic filters act as linear ones.
        lead = self.pulses.span
        tail = self.amplifier.memory // self.pulses.oversampling + paths.fractional * max(paths.delay_grid)
        length = _fast_fft_length(guarded.shape[-1] + 2 * lead + tail)
        burst = nn.functional.pad(guarded, (lead, length - lead - guarded.shape[-1]))
        origin = lead + self.guard.prefix
        amplified = self.amplify(self.pulses(burst))
        faded = paths.to(symbols).propagate(amplified, self.n, self.pulses.oversampling, origin)
        return self.pulses.receive(faded)[:, origin : origin + self.n]

    def pilot(self, like: Tensor) -> Tensor:
        """The known part ``[N]`` of every frame's time samples."""
        if not self.pilot_power:
            return like.new_zeros(self.n)
        return math.sqrt(self.pilot_power) * known_sequence("pilot", self.n, like)

    def modulate(self, symbols: Tensor) -> Tensor:
        """s ``[B, N]``: the WAFT of the symbols, with the pilot laid over it."""
        samples: Tensor = self.waft(symbols)
        return math.sqrt(1 - self.pilot_power) * samples + self.pilot(samples) if self.pilot_power else samples

    def waveform(self, symbols: Tensor) -> Tensor:
        """x_tx ``[B, Q·N]``: the frame between its guards, of mean power 1, ahead of the back-off."""
        shaped: Tensor = self.pulses(self.modulate(symbols))
        return shaped

    def drive(self) -> Scalar:
        """γ = A_sat·10^(−IBO/20), the scaling ahead of the amplifier."""
        drive: Scalar = self.amplifier.reference_input() * 10 ** (-self.ibo_db / 20)
        return drive

    def amplify(self, waveform: Tensor) -> Tensor:
        """f(γ·x_tx)."""
        amplified: Tensor = self.amplifier(self.drive() * waveform)
        return amplified

    def noise_variance(self, snr_db: Scalar) -> Tensor:
        """σ² for an SNR, read as ``snr_reference`` says."""
        variance: Tensor = 10 ** (as_double(snr_db, self.device) / -10)
        if self.snr_reference == "saturation":
            return variance
        if self.snr_reference == "density":  # the receive filter is 1/ξ times as wide as a Nyquist link's
            return variance / self.pulses.xi
        bits = self.bits_per_frame / self.n if self.snr_reference == "ebn0" else 1
        return variance * self.calibration().received_power / bits

    def calibration(self) -> Calibration:
        """The Bussgang gain and mean powers. They are kept until a setting or parameter changes."""
        tensors = list(chain(self.parameters(), self.buffers(), _attributes(self, Tensor)))
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return self._calibrate()
        contents = [tensor.tolist() for tensor in tensors if not tensor.is_meta]
        state = (self.device, self.dtype, contents, _attributes(self, float, int, complex, str))
        if self._calibrated is None or self._calibrated[0] != state:
            with torch.inference_mode(False), torch.no_grad():
                self._calibrated = state, self._calibrate()
        return self._calibrated[1]

    def calibration_waveform(self) -> Tensor:
        """x_tx of a fixed set of frames, which the transmitter's averages are measured on."""
        shape = (_CALIBRATION_SYMBOLS // self.n, self.n * self.constellation.bits_per_symbol)
        bits = random_bits(shape, stream_generator(0, Stream.AUXILIARY)).to(self.device)
        return self.waveform(self.constellation(bits))

    def _calibrate(self) -> Calibration:
        waveform = self.calibration_waveform()
        amplified, gain = assumed, assumed_gain = self._output_and_gain(self.amplifier, waveform)
        if self.receiver_amplifier is not None:
            assumed, assumed_gain = self._output_and_gain(self.receiver_amplifier, waveform)
        # Receivers know the true linear gain, as any channel estimate would include it.
        distortion = self.pulses.receive(gain * (assumed * (1 / assumed_gain) - waveform))
        # Dividing by the power of the bits drawn removes most of their sampling error.
        received_power = power(self.pulses.receive(amplified)).mean() / power(waveform).mean()
        return Calibration(gain, assumed_gain, power(distortion).mean(), received_power)

    def _output_and_gain(self, amplifier: Amplifier, waveform: Tensor) -> tuple[Tensor, Tensor]:
        amplified = amplifier(self.drive() * waveform)
        if self.bussgang == "gaussian" and isinstance(amplifier, MemorylessAmplifier):
            return amplified, gaussian_gain(amplifier, as_double(self.drive(), self.device))
        return amplified, measured_gain(waveform, amplified)


def _attributes(root: nn.Module, *types: type) -> list[Any]:
    modules = root.modules()
    return [v for m in modules for k, v in vars(m).items() if isinstance(v, types) and k != "training"]


def _size_guard(prefix: int | None, suffix: int | None, max_delay: int, span: int) -> Guard:
    full = Guard(max_delay + span, span)
    guard = Guard(full.prefix if prefix is None else prefix, full.suffix if suffix is None else suffix)
    if guard.prefix < full.prefix or guard.suffix < full.suffix:
        warnings.warn(
            f"link.prefix={guard.prefix} and link.suffix={guard.suffix} do not cover the channel and pulses "
            f"({full.prefix} and {full.suffix}); the resulting error is simulated, and receivers ignore it.",
            stacklevel=3,
        )
    return guard


def _warn_if_chirp_is_slow(waft: Waft, doppler: float) -> None:
    """AFDM keeps paths of different delay apart while 2Nβ ≥ 2ν + 1."""
    beta = waft.beta
    if doppler and not (isinstance(beta, Tensor) and beta.is_meta):
        covered = max(0.0, waft.n * abs(as_number(beta)) - 0.5)
        if doppler > covered + 1e-9:
            warnings.warn(
                f"The chirp rate covers a Doppler of {covered:.3g} cycles a frame, but the channel has {doppler:.3g}. "
                f"link.beta={(2 * math.ceil(doppler) + 1) / (2 * waft.n):.6g} covers it.",
                stacklevel=3,
            )


def _fast_fft_length(least: int) -> int:
    """The next length that is a power of two times a number up to 16."""
    step = 1 << max(0, least.bit_length() - 4)
    return -(-least // step) * step

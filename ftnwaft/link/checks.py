"""Settings of a ``Link`` that do not go together, or that are known to mislead. Its constructor calls these."""

import math
import warnings
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.analytic import LinearAmplifier
from ftnwaft.link.amplifiers.learned import LearnedAmplifier
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.waveform.modulator import Modulator
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.tensors import as_number

_MAX_BLIND_DEGREES = 35  # 45° is ambiguous, and a frame's own estimate scatters
_UNITARY_WITHIN = 1e-3  # far above the rounding of float32
_NOTABLE_SHIFT_DB = 0.2  # Saleh's own parameters give 0.05


def check_finished_link(link: Any, compression: float) -> None:
    modulator = link.modulator
    n = link.n
    qam = link.constellation.order
    learns = isinstance(link.receiver_amplifier, LearnedAmplifier)
    if link.csi:
        link.csi._require_to_suit(learns, modulator._pilots is not None)
        link.csi._warn_if_too_narrow(link.channel)
        if modulator._pilots is None:
            link.csi.warn_if_starved(n * as_number(link.pilot_power), qam)
            link.csi._warn_if_crowded(n, qam, compression)
            concentrated = as_number(modulator.operator(torch.zeros(0, dtype=link.dtype)).concentration) > 0.8
            link.csi._warn_if_too_dense(qam, concentrated)
    elif learns and not link.pilot_power:
        warn_if_phase_is_ambiguous(link)
    modulator.warn_if_unfit(link.channel.max_doppler or 0)
    for stage in link.stages:
        stage._check(link)
    warn_if_not_unitary(modulator)
    warn_if_snr_is_shifted(link)
    warn_if_distortion_folds(link, compression)


def require_parts_to_fit(link: Any, csi: EstimatedCsi | None) -> None:
    channel = link.channel
    cyclic = link.modulator.is_cyclic
    if link.antennas > channel.max_antennas:
        raise InputError(f"link.antennas={link.antennas}, but the channel has gains for {channel.max_antennas}.")
    if link.antenna_correlation and not (link.antennas > 1 and channel.mixes_antennas):
        raise InputError("link.antenna_correlation needs link.antennas above 1, and a channel of random gains.")
    if not cyclic and link.n <= (taps := channel.max_delay + 2 * link.pulses.span + 6) and channel.fractional:
        raise InputError(f"With fractional delays and this modulator's guards, link.n={link.n} must exceed {taps}.")
    if csi and csi._traits.needs_plain_frames and not (cyclic and link.antennas == 1 and link.fill == 1):
        raise InputError(
            f"csi.estimator={csi.estimator} serves one antenna and one cyclic guard: set csi.estimator=joint."
        )


@torch.no_grad()
def warn_if_not_unitary(modulator: Modulator) -> None:
    """The back-off, the SNR and every receiver suppose WᴴW = I. The tests hold our own modulators to it."""
    if type(modulator).__module__.startswith("ftnwaft."):
        return
    own = next(chain(modulator.parameters(), modulator.buffers()), torch.empty(0))
    like = own.new_empty(0, dtype=torch.complex128 if own.dtype.to_real() == torch.float64 else torch.complex64)
    try:
        symbols = known_sequence("probes", modulator.symbol_count, like)[None]
        samples = modulator.forward(symbols)
        gain = float(samples.norm() / symbols.norm())
        error = float((modulator.adjoint(samples) - symbols).norm() / symbols.norm())
    except RuntimeError:  # it is still to be moved to its device or precision
        return
    if abs(gain - 1) > _UNITARY_WITHIN or error > _UNITARY_WITHIN:
        cause = f"forward scales by {gain:.3g}" if abs(gain - 1) > _UNITARY_WITHIN else "adjoint does not undo forward"
        warnings.warn(
            f"{type(modulator).__name__} is not unitary, so results will be wrong: its {cause}.", stacklevel=4
        )


def warn_if_snr_is_shifted(link: Any) -> None:
    level = link.amplifier._saturated_output()
    if link.snr_reference in ("received", "ebn0") or level is None or (isinstance(level, Tensor) and level.is_meta):
        return
    if abs(shift_db := 20 * math.log10(as_number(level))) > _NOTABLE_SHIFT_DB:
        in_a_comparison = link.snr_reference == "band"  # which takes no other reference
        warnings.warn(
            f"The amplifier saturates at an output of {as_number(level):.3g}, but the SNR supposes 1, so its units "
            f"move the SNR by {shift_db:+.1f} dB. Scale it to saturate at 1"
            f"{'' if in_a_comparison else ', or set snr_reference=received'}.",
            stacklevel=4,
        )


def warn_if_distortion_folds(link: Any, xi: float) -> None:
    """Third-order products are three times as wide as the signal. Folded, they must miss most of its band."""
    least = math.ceil(1.5 * xi * (1 + link.pulses.rolloff) - 1e-9)
    if link.pulses.oversampling < least and not isinstance(link.amplifier, LinearAmplifier):
        warnings.warn(
            f"With link.oversampling={link.pulses.oversampling}, the amplifier's leakage folds back into the band, "
            f"which overstates the EVM and the BER. Use link.oversampling={least + 1} or more.",
            stacklevel=4,
        )


@torch.no_grad()
def warn_if_phase_is_ambiguous(link: Any) -> None:
    degrees = math.degrees(float(link._response(link.amplifier).gain.angle()))
    if abs(degrees) > _MAX_BLIND_DEGREES:
        warnings.warn(
            f"The amplifier turns the phase by {degrees:.0f}°. Without a pilot, receiver_amplifier=learned cannot "
            "tell that from a quarter turn more or less: set link.pilot_power=0.05.",
            stacklevel=4,
        )

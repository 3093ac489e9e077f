"""The transmit side of the trade: spectrum, ACLR, EVM, output back-off and efficiency."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.analytic import LinearAmplifier
from ftnwaft.link.amplifiers.bussgang import measured_gain
from ftnwaft.link.link import Link
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.tensors import as_number, power

IBO_RANGE = (-20.0, 40.0)
_SAMPLED_BANDS = 3  # the sample rate over the signal's width that keeps fifth-order products out of its band
_FINE_OVERSAMPLING = 8


class Emissions(NamedTuple):
    """What leaves the amplifier, measured on the link's calibration frames (131,072 symbols)."""

    aclr_db: float  # power in the band over all power outside it
    evm_percent: float  # distortion over the linear part, after the receive filter
    obo_db: float  # the largest output of a steady tone over the mean output
    efficiency_percent: float  # of an ideal class-B stage
    beyond_range_percent: float  # samples past a measured model's range


@torch.no_grad()
def measure_emissions(link: Link) -> Emissions:
    """The ACLR, EVM, output back-off and efficiency of a link's amplifier.

    Args:
        link: The transmitter to measure.

    Examples:
        >>> round(measure_emissions(Link(ibo_db=4)).aclr_db)
        25
    """
    waveform, undistorted = link._calibration_signals()
    amplified = link.amplify(waveform)
    linear = measured_gain(undistorted, amplified) * undistorted
    error = power(link.pulses.receive(amplified - linear)).mean() / power(link.pulses.receive(linear)).mean()
    mean_output = float(power(amplified).mean())
    peak = _peak_output(link)
    fine = finely_sampled(link)
    limit = link.amplifier.measured_range()
    beyond = math.nan if limit is None else float((link._amplifier_input(waveform).abs() > limit).double().mean())
    return Emissions(
        aclr_db=float(aclr_db(fine, amplified if fine is link else fine.amplify(fine.calibration_waveform()))),
        evm_percent=100 * float(error.sqrt()),
        obo_db=10 * math.log10(peak**2 / mean_output),
        # A class-B stage draws a current that follows the amplitude, from a supply sized for the peak.
        efficiency_percent=100 * math.pi / 4 * mean_output / (peak * float(amplified.abs().mean())),
        beyond_range_percent=100 * beyond,
    )


def finely_sampled(link: Link) -> Link:
    """The link at an oversampling at which leakage does not fold back into the band, for its spectrum.

    An amplifier with memory works sample for sample, and so may an added stage. Those keep their rate.
    """
    pulses = link.pulses
    least = _SAMPLED_BANDS * as_number(pulses.xi) * (1 + pulses.rolloff)
    if pulses.oversampling >= least - 1e-9:
        return link
    if link.amplifier.memory or link._has_added_stages:
        if pulses.oversampling < 2 / _SAMPLED_BANDS * least:
            warnings.warn(
                f"With link.oversampling={pulses.oversampling}, leakage folds back into the band, so the ACLR reads "
                "too high. This chain cannot be run at another rate: raise it, or lower link.rolloff.",
                stacklevel=1,
            )
        return link
    return link._with(pulses=Pulses(pulses.xi, pulses.rolloff, _FINE_OVERSAMPLING, pulses.span))


def spectrum(link: Link, amplified: Tensor) -> tuple[Tensor, Tensor]:
    """Frequencies, in units of the Nyquist symbol rate 1/Ts, and the mean power there. Frames are periodic."""
    step = as_number(link.pulses.xi) / link.pulses.oversampling
    frequency = torch.fft.fftfreq(amplified.shape[-1], step, device=amplified.device, dtype=torch.float64)
    return frequency, power(torch.fft.fft(amplified)).mean(0)


def aclr_db(link: Link, amplified: Tensor) -> Tensor:
    """The band is ±(1 + roll-off)/(2·Ts). Everything outside it counts as leakage. It is differentiable."""
    frequency, density = spectrum(link, amplified)
    inside = frequency.abs() < (1 + link.pulses.rolloff) / 2
    return 10 * ((density * inside).sum() / (density * ~inside).sum()).log10()


def least_ibo(link: Link, limit: float, setting: str, margin_db: float = 0.0) -> Tensor:
    """The least back-off whose ACLR meets ``limit``, with the gradient that it has as an implicit function.

    Where every back-off meets it, that is the lower end of ``IBO_RANGE``.
    """
    from scipy.optimize import brentq  # slow to import, and most runs never come here

    link = finely_sampled(link)
    waveform = link.calibration_waveform()

    def surplus(ibo_db: float) -> Tensor:
        return aclr_db(link, link._with(ibo_db=ibo_db).amplify(waveform)).double() - limit - margin_db

    with torch.no_grad():
        lowest, highest = IBO_RANGE
        if (best := float(surplus(highest))) < 0:
            raise InputError(
                f"{setting}={limit} cannot be met: the pulse alone allows {best + limit:.1f} dB. "
                "Lower it, or raise link.span."
            )
        if surplus(lowest) >= 0:
            return waveform.new_tensor(lowest, dtype=torch.float64)
        root = float(brentq(lambda ibo_db: float(surplus(ibo_db)), lowest, highest, xtol=1e-3))
        slope = (surplus(root + 0.1) - surplus(root - 0.1)).clamp_min(1e-3) / 0.2
    at_root = surplus(root)
    return root - (at_root - at_root.detach()) / slope


def _peak_output(link: Link) -> float:
    if isinstance(link.amplifier, LinearAmplifier):
        return math.nan
    levels = torch.logspace(-1, 3, 801, device=link.device) * link.amplifier.reference_input()
    return float(link.amplifier(levels.to(link.dtype)[:, None].repeat(1, 8)).abs().max())

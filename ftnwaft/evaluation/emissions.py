"""The transmit side of the trade: spectrum, ACLR, EVM, output back-off and efficiency."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ftnwaft.link.amplifiers.analytic import LinearAmplifier
from ftnwaft.link.amplifiers.base import Amplifier
from ftnwaft.link.amplifiers.bussgang import measured_gain
from ftnwaft.link.link import Link
from ftnwaft.link.stages.base import PLACES
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.link.stages.spectrum import adjacent_aclr_db, total_aclr_db
from ftnwaft.numerics.tensors import as_number, power

_EQUALISER_TAPS = 33  # at the symbol rate
_SAMPLED_BANDS = 3  # the sample rate over the signal's width that keeps fifth-order products out of its band
_FINE_OVERSAMPLING = 8
_RISING = 10 ** (0.2 / 20)


class Emissions(NamedTuple):
    """What leaves the amplifier, measured on the link's calibration frames (131,072 symbols)."""

    aclr_db: float  # power in the band over all power outside it
    evm_percent: float  # distortion over the linear part, after the receive filter
    obo_db: float  # the largest output of a steady tone over the mean output
    efficiency_percent: float  # of an ideal class-B stage
    beyond_range_percent: float  # samples past a measured model's range
    adjacent_aclr_db: float  # as 3GPP measures it; NaN if the oversampling cannot show the neighbours
    equalised_evm_percent: float  # as 3GPP measures it, with an FTN link's own interference


@torch.no_grad()
def measure_emissions(link: Link) -> Emissions:
    """The ACLR, EVM, output back-off and efficiency of a link's amplifier.

    The result's fields are `aclr_db`, `evm_percent`, `obo_db`, `efficiency_percent` and `beyond_range_percent`, and
    3GPP's `adjacent_aclr_db` and `equalised_evm_percent`.

    Args:
        link: The transmitter to measure.

    Examples:
        >>> round(measure_emissions(Link(ibo_db=4)).aclr_db)
        25
    """
    waveform, undistorted = link.calibration_signals()
    amplified = link.amplify(waveform)
    linear = measured_gain(undistorted, amplified) * undistorted
    error = power(link.pulses.receive(amplified - linear)).mean() / power(link.pulses.receive(linear)).mean()
    mean_output = float(power(amplified).mean())
    peak = math.nan if isinstance(link.amplifier, LinearAmplifier) else as_number(link.amplifier.largest_output())
    fine = finely_sampled(link)
    limit = link.amplifier.measured_range()
    beyond = math.nan if limit is None else float((link.amplifier_input(waveform).abs() > limit).double().mean())
    radiated = amplified if fine is link else fine.amplify(fine.calibration_waveform())
    return Emissions(
        aclr_db=float(total_aclr_db(fine.pulses, radiated)),
        evm_percent=100 * float(error.sqrt()),
        obo_db=10 * math.log10(peak**2 / mean_output),
        # A class-B stage draws a current that follows the amplitude, from a supply sized for the peak.
        efficiency_percent=100 * math.pi / 4 * mean_output / (peak * float(amplified.abs().mean())),
        beyond_range_percent=100 * beyond,
        adjacent_aclr_db=float(adjacent_aclr_db(fine.pulses, radiated)),
        equalised_evm_percent=float(equalised_evm_percent(link, undistorted, amplified)),
    )


@torch.no_grad()
def short_of_saturation(amplifier: Amplifier) -> str:
    """What the SNR refers to, if a measured model's output is still rising where its range ends; else nothing."""
    if (end := amplifier.measured_range()) is None:
        return ""
    inputs = end * torch.tensor([10 ** (-1 / 20), 1], dtype=torch.float64, device=amplifier.own_device)
    before, last = amplifier.tone_outputs(inputs).tolist()
    if not last > _RISING * before or last < as_number(amplifier.largest_output()) / _RISING:
        return ""
    rise_db = 20 * math.log10(last / before)
    return (
        f"The amplifier was not measured up to saturation: its output still rises by {rise_db:.2f} dB for the last dB. "
        "The SNR refers to the largest output that was measured."
    )


def finely_sampled(link: Link) -> Link:
    """The link at an oversampling at which leakage does not fold back into the band, for its spectrum.

    An amplifier with memory works sample for sample, and so may an added stage. Those keep their rate.
    """
    pulses = link.pulses
    least = _SAMPLED_BANDS * as_number(pulses.xi) * (1 + pulses.rolloff)
    if pulses.oversampling >= least - 1e-9:
        return link
    if link.amplifier.memory or link.has_added_stages:
        if pulses.oversampling < 2 / _SAMPLED_BANDS * least:
            warnings.warn(
                f"With link.oversampling={pulses.oversampling}, leakage folds back into the band, so the ACLR reads "
                "too high. This chain cannot be run at another rate: raise it, or lower link.rolloff.",
                stacklevel=1,
            )
        return link
    return link.with_changes(pulses=Pulses(pulses.xi, pulses.rolloff, _FINE_OVERSAMPLING, pulses.span))


def equalised_evm_percent(link: Link, undistorted: Tensor, amplified: Tensor) -> Tensor:
    """After the receive filter and the best linear equaliser [TS38.101], unbiased.

    The equaliser undoes a linear filter in the amplifier, but not the interference that an FTN link sends on purpose.
    """
    wanted, seen = (torch.fft.fft(link.pulses.receive(one)).to(torch.complex128) for one in (undistorted, amplified))
    length = seen.shape[-1]
    lags = torch.arange(min(_EQUALISER_TAPS, length), device=seen.device) - min(_EQUALISER_TAPS, length) // 2
    correlations = torch.fft.ifft(power(seen).sum(0))[(lags[:, None] - lags) % length]
    cross = torch.fft.ifft((wanted * seen.conj()).sum(0))[lags % length]
    taps = torch.linalg.solve(correlations + 1e-12 * correlations.diagonal().diag(), cross)
    explained = (cross.conj() * taps).sum().real / (power(wanted).sum() / length)
    evm: Tensor = 100 * ((1 / explained - 1).clamp_min(0) + own_interference(link.pulses)).sqrt()
    return evm


def own_interference(pulses: Pulses) -> float:
    """The power that a sample's neighbours add to it, over its own, beyond what this pulse leaves at Nyquist."""

    def interference(xi: float) -> float:
        powers = Pulses(xi, pulses.rolloff, pulses.oversampling, pulses.span).isi(torch.device("cpu")).square()
        return float(powers.sum() / powers[pulses.span] - 1)

    return max(0.0, interference(as_number(pulses.xi)) - interference(1.0))


@torch.no_grad()
def signals_by_stage(link: Link) -> dict[str, Tensor]:
    """The calibration frames with no stage, after each added one, and after the amplifier; all at its level."""
    stages = sorted(link.stages, key=lambda stage: PLACES.index(stage.before))
    signals = {}
    for count, name in enumerate(["No stage", *(f"After {type(stage).__name__}" for stage in stages)]):
        partial = link.with_changes(stages=nn.ModuleList(stages[:count]))
        signals[name if name not in signals else f"{name} {count}"] = partial.amplifier_input(
            partial.calibration_waveform()
        )
    return signals | {"After the amplifier": link.amplify(link.calibration_waveform())}

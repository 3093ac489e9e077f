"""What a link chooses where a setting is left open: the oversampling, the pilot's share, the taps and the guard."""

import math
import warnings
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.base import Amplifier
from ftnwaft.link.amplifiers.memory_polynomial import MemoryPolynomial
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.stages.guard import Guard
from ftnwaft.link.stages.pulses import Pulses
from ftnwaft.link.stages.spectrum import BANDS_WITH_NEIGHBOURS
from ftnwaft.link.waveform.modulator import SINGLE_CARRIER, Modulator
from ftnwaft.schema.link_groups import USUAL_OVERSAMPLING

PILOT_FOR_PHASE = 0.05  # where only the amplifier is learned
_PILOT_POWER = 0.08  # where it must not depend on the channel, as in a burst; enough for 4-QAM at N = 512
_BOOST_OF_RUNS = 1.5  # over the data; a better first estimate saves up to 0.3 dB
_MOST_OVERSAMPLING = 32
_NEGLIGIBLE_ISI_DB = -65  # a Nyquist pulse of span 64 and roll-off 0.3 leaves −70
_NOTABLE_ISI_DB = -45


def chosen_settings(link: Any) -> dict[str, Any]:
    """Those that a file of its signals spells out, so that they hold whatever amplifier or channel a reader assumes."""
    pulses = link.pulses
    return {
        "xi": pulses.xi,
        "oversampling": pulses.oversampling,
        "pilot": link.pilot_kind,
        "pilot_power": link.pilot_power,
    }


def suitable_oversampling(amplifier: object, width: float, has_stages: bool) -> int:
    """For a signal whose band is ``width`` symbol rates. A fitted model runs sample for sample, at its capture's rate.

    Its chain cannot be run at another rate to find the ACLR, nor can a stage's, so theirs must show the neighbours.
    """
    candidates = [USUAL_OVERSAMPLING]
    if has_stages or (isinstance(amplifier, Amplifier) and amplifier.memory):
        candidates.append(math.ceil(BANDS_WITH_NEIGHBOURS * width))
    if isinstance(amplifier, MemoryPolynomial) and amplifier.captured_share:
        candidates.append(round(width / amplifier.captured_share))
    return min(max(candidates), _MOST_OVERSAMPLING)


def pilot_share(given: float | str | None, csi: EstimatedCsi | None, modulator: Modulator) -> float:
    pilots = modulator.pilot_layout
    if csi is None and pilots is None:
        return 0.0 if given is None or isinstance(given, str) else given
    if given == 0:
        needs = "csi=estimated needs pilots" if csi else "link.pilot=symbols needs power"
        raise InputError(f"{needs}: set link.pilot_power above 0, or to auto.")
    if given is None:
        return pilots.share if pilots else _PILOT_POWER
    if not isinstance(given, str):
        return given
    # An embedded pilot has the energy of its guard already, and more would only drive the amplifier harder.
    ample = csi.ample_pilot(modulator.n) if csi and not (pilots and pilots.echoes) else 0.0
    if not pilots:
        return ample
    # A single carrier's runs stay at the data's level, which keeps its PAPR.
    boosts = csi and pilots.in_time and modulator.operator(torch.zeros(0, device="cpu")).concentration <= SINGLE_CARRIER
    odds = _BOOST_OF_RUNS * pilots.share / (1 - pilots.share)
    return max(ample, round(odds / (1 + odds), 3) if boosts else pilots.share)


def modelled_taps(given: int | str | None, pulses: Pulses) -> int:
    if given is None or isinstance(pulses.xi, Tensor):  # a ξ that is learned may come to need them all
        return min(given, pulses.span) if isinstance(given, Integral) else pulses.span
    powers = pulses.isi(torch.device("cpu"))[pulses.span :].square()
    beyond_db = [
        10 * math.log10(2 * float(powers[taps + 1 :].sum() / powers[0]) + 1e-30) for taps in range(len(powers))
    ]
    if isinstance(given, str):
        return next(taps for taps, level in enumerate(beyond_db) if level < _NEGLIGIBLE_ISI_DB)
    taps = min(given, pulses.span)
    if beyond_db[taps] > _NOTABLE_ISI_DB:
        warnings.warn(
            f"With link.isi_taps={given}, receivers ignore interference at {beyond_db[taps]:.0f} dB of the signal. "
            "link.isi_taps=auto keeps what matters.",
            stacklevel=3,
        )
    return taps


def sized_guard(prefix: int | None, suffix: int | None, max_delay: int, span: int) -> Guard:
    full = Guard(max_delay + span, span)
    guard = Guard(full.prefix if prefix is None else prefix, full.suffix if suffix is None else suffix)
    if guard.prefix < full.prefix or guard.suffix < full.suffix:
        warnings.warn(
            f"link.prefix={guard.prefix} and link.suffix={guard.suffix} do not cover the channel and pulses "
            f"({full.prefix} and {full.suffix}); the resulting error is simulated, and receivers ignore it.",
            stacklevel=3,
        )
    return guard

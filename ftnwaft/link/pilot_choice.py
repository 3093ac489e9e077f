"""Which pilots ``link.pilot`` stands for on a modulator."""

from collections.abc import Iterator

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.fourier import FourierModulator
from ftnwaft.link.waveform.modulator import Modulator
from ftnwaft.link.waveform.ofdm import DftSpreadOfdm, Ofdm
from ftnwaft.link.waveform.pilot_symbols import PilotSize, comb, nr_reference_symbols
from ftnwaft.link.waveform.runs import with_runs
from ftnwaft.link.waveform.waft import Waft
from ftnwaft.numerics.tensors import as_number


def with_pilots(modulator: Modulator, kind: str, size: PilotSize) -> tuple[Modulator, str]:
    """The modulator with the first of that ``kind`` of pilots that fits, and the ``link.pilot`` that names them."""
    if size.reference_symbols and kind != "nr":
        raise InputError("link.reference_symbols needs link.pilot=nr.")
    if kind == "nr" and (size.spacing or size.guard):
        raise InputError("NR's pattern has no link.pilot_spacing or link.pilot_guard: set link.reference_symbols.")
    *preferred, last = _candidates(modulator, kind, size)
    if size.length and last != "runs":
        raise InputError("link.pilot_length needs link.pilot=runs.")
    for candidate in preferred:
        try:
            return _placed(modulator, candidate, size), candidate
        except InputError:
            continue
    return _placed(modulator, last, size), last


def _candidates(modulator: Modulator, kind: str, size: PilotSize) -> Iterator[str]:
    if kind not in ("auto", "symbols"):
        yield kind
    elif isinstance(modulator, Ofdm) and not isinstance(modulator, DftSpreadOfdm):
        yield "symbols"
    elif size.length:
        yield "runs"
    elif size.guard or (size.spacing and _has_own_spacing(modulator)) or getattr(modulator, "empty", 0):
        yield "textbook"
    else:
        # An embedded pilot is what the literature sends in one block, but its guard can take most of that.
        yield from ["textbook", "runs"] if kind == "symbols" and modulator.blocks == 1 else ["runs"]


def _has_own_spacing(modulator: Modulator) -> bool:
    is_afdm = isinstance(modulator, Waft) and as_number(modulator.alpha) == 1
    return isinstance(modulator, Ofdm) or (
        modulator.blocks == 1 and (is_afdm or isinstance(modulator, FourierModulator))
    )


def _placed(modulator: Modulator, kind: str, size: PilotSize) -> Modulator:
    if kind == "runs":
        return with_runs(modulator, size)
    if kind == "textbook":
        return modulator.with_textbook_pilots(size)
    if not isinstance(modulator, Ofdm):
        raise InputError("link.pilot=nr needs modulator=ofdm or dft_s_ofdm: use link.pilot=symbols.")
    if kind == "nr":
        return modulator.with_cells(nr_reference_symbols(modulator.blocks, modulator.used, size))
    return modulator.with_cells(comb(modulator.blocks, modulator.used, modulator.size, size, shifts=True))

"""Fit a model with memory to a capture of an amplifier's input and output.

  ftnwaft fit-pa in.csv out.csv --output pa.json --sample-rate 983.04e6 --bandwidth 200e6
  ftnwaft fit-pa both.csv --output pa.json --columns I_in,Q_in,I_out,Q_out
  ftnwaft evaluate amplifier=fitted amplifier.path=pa.json link.ibo_db=8

It reads text, .npy, .npz, .mat, raw samples, WAV, iq.tar and SigMF; FILE:NAME picks an array or columns. It corrects
a carrier offset, a clock offset, DC and dropped samples, and draws its plots beside the model. The last line is the
NMSE on samples that were not fitted.
"""

import argparse
import cmath
import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ftnwaft.errors import InputError
from ftnwaft.formats.files import require_new
from ftnwaft.formats.iq.file import NoSuchColumns
from ftnwaft.formats.iq.reader import RAW_FORMATS, IqFile, needs_format, open_iq
from ftnwaft.schema.limits import RULES, Number, OrNull, require

if TYPE_CHECKING:
    from ftnwaft.link.amplifiers.fitting.fit import AmplifierFit

_MAX_NMSE_DB = -20.0
_SIZES = {"order": 5, "memory": 24, "lead": 4, "cross": 2}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sent", metavar="INPUT", help="the samples that went in")
    parser.add_argument(
        "captured", metavar="OUTPUT", nargs="?", help="the samples that came out, unless INPUT holds both"
    )
    parser.add_argument("--output", type=Path, required=True, metavar="MODEL", help="a new JSON file")
    parser.add_argument("--test", nargs=2, metavar=("INPUT", "OUTPUT"), help="score on these, not on the last tenth")
    parser.add_argument("--sample-rate", type=float, metavar="HZ", help="of the capture; it wins over the files' own")
    parser.add_argument("--bandwidth", type=float, metavar="HZ", help="of the signal in the capture")
    meanings = ("the highest power of the input", "past samples", "future samples", "shifts of the envelope")
    for (name, default), meaning in zip(_SIZES.items(), meanings, strict=True):
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{meaning} (default: {default})")
    parser.add_argument("--max-nmse", type=float, metavar="DB", help=f"refuse a worse fit (default: {_MAX_NMSE_DB:g})")
    add_iq_arguments(parser)


def add_iq_arguments(parser: argparse.ArgumentParser) -> None:
    """What an I/Q file may not say of itself."""
    parser.add_argument("--format", choices=RAW_FORMATS, help="the sample type of a raw file; it wins over the ending")
    parser.add_argument("--columns", metavar="I,Q", help="columns, arrays or a channel, by name or by number from 1")


def run(options: argparse.Namespace) -> None:
    require("--sample-rate", options.sample_rate, RULES["amplifier.sample_rate"])
    require("--bandwidth", options.bandwidth, RULES["amplifier.bandwidth"])
    require("--max-nmse", options.max_nmse, OrNull(Number(-300, 300)))
    stem = options.output.with_name(f"{options.output.stem}-fit")
    for path in (options.output, Path(f"{stem}.png"), Path(f"{stem}.pdf")):
        require_new(path)
    pair = _open_pair(options.sent, options.captured, options)
    tested = _open_pair(options.test[0], options.test[1], options) if options.test else []
    files = [*pair, *tested]
    rates = {file.sample_rate: file.path for file in files if file.sample_rate}
    if rates and not math.isclose(min(rates), max(rates), rel_tol=1e-4):
        stated = " and ".join(f"{path} ({rate:g} Hz)" for rate, path in rates.items())
        raise InputError(f"{stated} have different sample rates. Resample one, or give the true --sample-rate.")
    rate = next(iter(rates), None)
    for line in dict.fromkeys(f"{file.path}: {note}" for file in files for note in file.notes):
        print(line)
    sent, captured, *test = (file.read_all() for file in files)
    if rate and options.bandwidth and options.bandwidth > rate:
        raise InputError(f"--bandwidth {options.bandwidth:g} exceeds the sample rate, {rate:g}. Both are in Hz.")

    from ftnwaft.formats.stored.amplifier_model import save_amplifier
    from ftnwaft.link.amplifiers.fitting.fit import fit_amplifier
    from ftnwaft.plots.amplifier import plot_fit

    sizes = {name: getattr(options, name) for name in _SIZES}
    try:
        scored = (test[0], test[1]) if test else None
        fit = fit_amplifier(sent, captured, test=scored, sample_rate=rate, bandwidth=options.bandwidth, **sizes)
        for note in fit.notes:
            print(note)
        _require_good_fit(fit, options)
    except InputError as error:
        hints = "".join(f" {file.path}:{hint}" for file in files if (hint := file.format_hint()))
        raise InputError(f"{error}{hints}") from None
    save_amplifier(fit, options.output)
    plot_fit(fit, stem)
    back_off = 10 * math.log10(fit.input_peak**2 / (abs(sent) ** 2).mean())
    print(
        f"Read {len(sent):,} samples, with a mean power {back_off:.1f} dB below their peak.\n"
        f"Delay {fit.delay:.3f} samples, gain {20 * math.log10(abs(fit.gain)):.2f} dB, "
        f"phase {math.degrees(cmath.phase(fit.gain)):.1f} degrees.\n"
        f"Wrote {options.output} ({len(fit.amplifier.terms)} terms) and {stem}.png\n"
        f"NMSE on samples not fitted: {fit.nmse_db:.2f} dB"
    )


def _open_pair(sent: str, captured: str | None, options: argparse.Namespace) -> list[IqFile]:
    """``--format`` is meant for the files that need it, if there are any."""
    names = sent, captured or sent
    formats = [options.format if needs_format(name) or not any(map(needs_format, names)) else None for name in names]

    def opened(*columns: str | None) -> list[IqFile]:
        return [
            open_iq(n, form, options.sample_rate, own) for n, form, own in zip(names, formats, columns, strict=True)
        ]

    parts = options.columns.split(",") if options.columns else []
    if len(parts) == 4 or (parts and names[0] == names[1]):
        if len(parts) not in (2, 4):
            raise InputError(
                f"--columns {options.columns} must name the input and the output, as I_in,Q_in,I_out,Q_out."
            )
        return opened(",".join(parts[: len(parts) // 2]), ",".join(parts[len(parts) // 2 :]))
    if names[0] != names[1]:
        return opened(options.columns, options.columns)
    try:
        return opened("input", "output")
    except NoSuchColumns:
        with suppress(InputError):
            if captured:  # one signal as both
                return opened(None, None)
    raise InputError(
        f"{sent} does not name an input and an output. Give a second file, or choose them, as --columns 1,2,3,4."
    )


def _require_good_fit(fit: "AmplifierFit", options: argparse.Namespace) -> None:
    """A model that was made small on purpose may fit a sound capture poorly."""
    limit = _MAX_NMSE_DB if options.max_nmse is None else options.max_nmse
    small = options.max_nmse is None and any(getattr(options, name) < size for name, size in _SIZES.items())
    if not (fit.nmse_db <= limit or (small and fit.rough_nmse_db <= limit)):
        raise InputError(
            f"The fit is poor: its NMSE is {fit.nmse_db:.1f} dB, above {limit:g} dB, so nothing was written. Look for "
            "noise, interference, a changing gain or a wrong sample rate in the capture, or accept it with "
            f"--max-nmse={math.ceil(fit.nmse_db)}."
        )

"""Fit a model with memory to a capture of an amplifier's input and output.

  ftnwaft fit-pa in.csv out.csv --output pa.json --sample-rate 983.04e6 --bandwidth 200e6
  ftnwaft evaluate amplifier=fitted amplifier.path=pa.json link.ibo_db=8

It reads text, .npy, .npz, .mat (FILE.mat:NAME picks an array), cf32 and SigMF, and draws its plots beside
the model. The last line is the NMSE on samples that were not fitted.
"""

import argparse
import cmath
import math
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.formats.files import require_new
from ftnwaft.formats.samples import RAW_FORMATS
from ftnwaft.limits import RULES, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sent", metavar="INPUT", help="the samples that went in")
    parser.add_argument("captured", metavar="OUTPUT", help="the samples that came out")
    parser.add_argument("--output", type=Path, required=True, metavar="MODEL", help="a new JSON file")
    parser.add_argument("--test", nargs=2, metavar=("INPUT", "OUTPUT"), help="score on these, not on the last tenth")
    parser.add_argument("--sample-rate", type=float, metavar="HZ", help="of the capture; SigMF brings its own")
    parser.add_argument("--bandwidth", type=float, metavar="HZ", help="of the signal in the capture")
    parser.add_argument("--order", type=int, default=5, help="the highest power of the input (default: 5)")
    parser.add_argument("--memory", type=int, default=24, help="past samples (default: 24)")
    parser.add_argument("--lead", type=int, default=4, help="future samples (default: 4)")
    parser.add_argument("--cross", type=int, default=2, help="shifts of the envelope (default: 2)")
    add_iq_arguments(parser)


def add_iq_arguments(parser: argparse.ArgumentParser) -> None:
    """What an I/Q file may not say of itself."""
    parser.add_argument("--format", choices=RAW_FORMATS, help="the sample type of a raw file; it wins over the ending")
    parser.add_argument("--columns", metavar="I,Q", help="columns, arrays or a channel, by name or by number from 1")


def run(options: argparse.Namespace) -> None:
    require("--sample-rate", options.sample_rate, RULES["amplifier.sample_rate"])
    require("--bandwidth", options.bandwidth, RULES["amplifier.bandwidth"])
    stem = options.output.with_name(f"{options.output.stem}-fit")
    for path in (options.output, Path(f"{stem}.png"), Path(f"{stem}.pdf")):
        require_new(path)
    sent, captured, recorded_rate = _read_pair(options.sent, options.captured)
    test = _read_pair(*options.test)[:2] if options.test else None
    rate = options.sample_rate or recorded_rate
    if rate and options.bandwidth and options.bandwidth > rate:
        raise InputError(f"--bandwidth {options.bandwidth:g} exceeds the sample rate, {rate:g}. Both are in Hz.")

    from ftnwaft.amplifiers.fitting import fit_amplifier
    from ftnwaft.evaluation.amplifier_plots import plot_fit
    from ftnwaft.formats.amplifier_model import write_amplifier

    sizes = {name: getattr(options, name) for name in ("order", "memory", "lead", "cross")}
    fit = fit_amplifier(sent, captured, test=test, sample_rate=rate, bandwidth=options.bandwidth, **sizes)
    write_amplifier(options.output, fit)
    plot_fit(fit, stem)
    back_off = 10 * math.log10(fit.input_peak**2 / (abs(sent) ** 2).mean())
    print(
        f"Read {len(sent):,} samples, with a mean power {back_off:.1f} dB below their peak.\n"
        f"Delay {fit.delay:.3f} samples, gain {20 * math.log10(abs(fit.gain)):.2f} dB, "
        f"phase {math.degrees(cmath.phase(fit.gain)):.1f} degrees.\n"
        f"Wrote {options.output} ({len(fit.amplifier.terms)} terms) and {stem}.png\n"
        f"NMSE on samples not fitted: {fit.nmse_db:.2f} dB"
    )


def _read_pair(sent: str, captured: str) -> tuple[Any, Any, float | None]:
    from ftnwaft.formats.iq import open_iq

    first, second = open_iq(sent), open_iq(captured)
    if first.length != second.length:
        raise InputError(f"{sent} has {first.length:,} samples and {captured} has {second.length:,}; they must agree.")
    if first.sample_rate and second.sample_rate and first.sample_rate != second.sample_rate:
        raise InputError(f"{sent} and {captured} have different sample rates. Resample one of them first.")
    return first.read_all(), second.read_all(), first.sample_rate or second.sample_rate

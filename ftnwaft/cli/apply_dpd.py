"""Predistort an I/Q file of your own, to play it into the amplifier on your bench.

  ftnwaft apply-dpd dpd.json in.csv --output predistorted.csv
  ftnwaft apply-dpd dpd.json in.cf32 --output predistorted.cf32 --saturation 0.8

The file must have the sample rate of the capture that the amplifier was fitted to. It is taken as periodic, and the
output keeps its unit.
"""

import argparse
from pathlib import Path

from ftnwaft.cli.fit_pa import add_iq_arguments
from ftnwaft.formats.iq.reader import open_iq
from ftnwaft.formats.stored.predistorter import read_predistorter
from ftnwaft.formats.stored.recordings import sample_files
from ftnwaft.schema.limits import Number, OrNull, require


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a file from ftnwaft fit-dpd")
    parser.add_argument("samples", metavar="SAMPLES", help="any I/Q file that fit-pa reads")
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help=".csv, .npy, SigMF or raw samples")
    parser.add_argument(
        "--saturation",
        type=float,
        metavar="X",
        help="the magnitude in the file that is 0 dB of back-off (default: its mean power is at the fitted back-off)",
    )
    add_iq_arguments(parser)


def run(options: argparse.Namespace) -> None:
    require("--saturation", options.saturation, OrNull(Number(0, 1e12, above=True)))
    stored = read_predistorter(options.model)
    sample_files(options.output)
    recording = open_iq(options.samples, options.format, columns=options.columns)
    for note in filter(None, (*recording.notes, "" if options.format else recording.format_hint().strip())):
        print(f"{recording.path}: {note}")

    from ftnwaft.experiments.runs.predistort import apply_and_save

    apply_and_save(stored, recording, options.saturation, options.output)

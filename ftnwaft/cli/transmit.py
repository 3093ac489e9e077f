"""Turn any file into a burst for a software radio.

  ftnwaft transmit photo.jpg --output burst.sigmf-meta --sample-rate 4e6
  ftnwaft transmit photo.jpg --output burst.cf32 --peak 0.9 link.qam=16 code.rate=0.75
  ftnwaft transmit photo.jpg --output burst.cs8

The samples are the oversampled waveform ahead of the amplifier. --cfg lists every setting.
"""

import argparse
from pathlib import Path

from ftnwaft.cli.arguments import add_setting_arguments
from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.tree import as_yaml
from ftnwaft.experiments.settings.validation import validate_radio
from ftnwaft.formats.files import require_size
from ftnwaft.formats.iq.reader import RAW_FORMATS
from ftnwaft.formats.stored.recordings import full_scale, recording_files
from ftnwaft.schema.limits import MAX_PAYLOAD_BYTES, Number, OrNull, require

_INTEGER_PEAK = 0.9  # of full scale. A radio's interpolating filter overshoots the samples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("payload", type=Path, metavar="PAYLOAD", help="any file")
    parser.add_argument("--output", type=Path, required=True, metavar="BURST", help="SigMF, .cf32, .cs16 or .cs8")
    parser.add_argument("--format", choices=RAW_FORMATS, help="the sample type; it wins over the ending")
    parser.add_argument("--sample-rate", type=float, metavar="HZ", help="for the SigMF metadata")
    parser.add_argument("--carrier", type=float, metavar="HZ", help="for the SigMF metadata")
    parser.add_argument("--peak", type=float, metavar="X", help="scale the largest sample to this magnitude")
    add_setting_arguments(parser)


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    settings = validate_radio(Composer("radio", options.config_dir).compose(overrides), overrides)
    if options.cfg:
        print(as_yaml(settings), end="")
        return
    for flag, value in (
        ("--sample-rate", options.sample_rate),
        ("--carrier", options.carrier),
        ("--peak", options.peak),
    ):
        require(flag, value, OrNull(Number(0, 1e12, above=True)))
    if not options.payload.is_file():
        raise InputError(f"{options.payload} {'is not a file' if options.payload.exists() else 'does not exist'}.")
    require_size(options.payload, options.payload.stat().st_size, MAX_PAYLOAD_BYTES)
    files, limit = recording_files(options.output, options.format), full_scale(options.output, options.format)
    if limit and options.peak and options.peak > limit:
        raise InputError(f"--peak {options.peak:g} would clip the integers of {options.output}: use at most {limit:g}.")
    if limit and not options.peak:
        options.peak = _INTEGER_PEAK * limit
        print(f"Integers clip, so the peak is scaled to {_INTEGER_PEAK:g} of full scale. --peak sets another.")

    from ftnwaft.experiments.runs.transmit import write_burst

    payload = options.payload.read_bytes()
    write_burst(payload, settings, options.output, options.format, options.peak, options.sample_rate, options.carrier)
    print(f"Wrote {' and '.join(map(str, files))}")

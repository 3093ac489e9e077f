"""Fit a polynomial predistorter to a link's amplifier, waveform and back-off, and save it.

  ftnwaft fit-dpd --output dpd.json amplifier=fitted amplifier.path=pa.json link.ibo_db=10 link.span=24

Use it with ftnwaft apply-dpd, or as predistortion=polynomial predistortion.path=dpd.json. --cfg lists every setting.
"""

import argparse
from pathlib import Path

from ftnwaft.cli.arguments import add_setting_arguments
from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.tree import as_yaml
from ftnwaft.experiments.settings.validation import validate
from ftnwaft.formats.files import require_new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, required=True, metavar="MODEL", help="a new JSON file")
    add_setting_arguments(parser)


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    if overrides.out:
        raise InputError("fit-dpd writes one file: name it with --output, not out=.")
    settings = validate(Composer("fit_dpd", options.config_dir).compose(overrides))
    if options.cfg:
        print(as_yaml(settings), end="")
        return
    require_new(options.output)

    from ftnwaft.experiments.runs.predistort import fit_and_save

    fit_and_save(settings, options.output)

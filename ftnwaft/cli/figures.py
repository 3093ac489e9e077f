"""Redraw the figures of the paper: all of them, or those named.

  ftnwaft figures --quick
  ftnwaft figures papr compression out=runs/figures
  ftnwaft figures my_copy.yaml link.qam=16
  ftnwaft figures --resume runs/figures

Each is a config in conf/figure/, and gets a folder with PNG, PDF and CSV files.
"""

import argparse
from functools import partial
from pathlib import Path

from ftnwaft.cli.arguments import add_setting_arguments
from ftnwaft.errors import InputError
from ftnwaft.experiments.launch.folders import new_folder
from ftnwaft.experiments.launch.ranks import led_by_first
from ftnwaft.experiments.runs.figures import PLAN_FILE, draw_figures, plan_figures
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.tree import as_yaml
from ftnwaft.experiments.settings.yaml_file import read_yaml
from ftnwaft.formats.files import require_unused_folder, write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_arguments(parser)
    parser.add_argument("--quick", action="store_true", help="fewer frames, wider intervals")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="go on with interrupted figures")


def run(options: argparse.Namespace) -> None:
    led_by_first(partial(_lead, options))


def _lead(options: argparse.Namespace) -> None:
    names = [word for word in options.overrides if "=" not in word or Path(word).is_file()]
    overrides = Overrides.parse([word for word in options.overrides if word not in names], options.config)
    composer = Composer("evaluate", options.config_dir)
    if options.resume and (options.overrides or options.quick or options.config):
        raise InputError("--resume goes on with the saved settings; leave out the others.")
    folder = options.resume or overrides.out or new_folder("figures")
    plan = read_yaml(folder / PLAN_FILE) if options.resume else plan_figures(composer, overrides, names, options.quick)
    if options.cfg:
        print(as_yaml(plan), end="")
        return
    saved = folder / PLAN_FILE
    if not options.resume and not (saved.is_file() and saved.read_bytes() == as_yaml(plan).encode()):
        require_unused_folder(folder, ", or go on with --resume")
        write_text(saved, as_yaml(plan))
    draw_figures(composer, folder, options.trust)

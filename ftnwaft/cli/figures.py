"""Redraw the figures of the paper: all of them, or those named.

  ftnwaft figures --quick
  ftnwaft figures papr compression out=runs/figures
  ftnwaft figures my_copy.yaml link.qam=16
  ftnwaft figures --resume runs/figures

Each is a config in conf/figure/, and gets a folder with PNG, PDF and CSV files.
"""

import argparse
from pathlib import Path

from ftnwaft.cli.evaluate import new_job, resumed_job
from ftnwaft.cli.job import Job
from ftnwaft.cli.overrides import Overrides, add_setting_arguments, is_follower, new_folder
from ftnwaft.cli.settings import Composer, Settings, as_yaml, read_yaml
from ftnwaft.errors import InputError
from ftnwaft.formats.files import require_unused_folder, write_text
from ftnwaft.resources import shipped

_PLAN_FILE = "figures.yaml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_arguments(parser)
    parser.add_argument("--quick", action="store_true", help="fewer frames, wider intervals")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="go on with interrupted figures")
    parser.set_defaults(checkpoint=None)


def run(options: argparse.Namespace) -> None:
    names = [word for word in options.overrides if "=" not in word or Path(word).is_file()]
    overrides = Overrides.parse([word for word in options.overrides if word not in names], options.config)
    if options.resume:
        if options.overrides or options.quick or options.config:
            raise InputError("--resume goes on with the saved settings; leave out the others.")
        folder, plan = options.resume, read_yaml(options.resume / _PLAN_FILE)
    else:
        folder = overrides.out or new_folder("figures")
        plan = _plan(options, names, overrides, folder)
        if options.cfg:
            print(as_yaml(plan), end="")
            return
        if not is_follower():
            require_unused_folder(folder, ", or go on with --resume")
    jobs = {name: _job(options, folder / name, figure["settings"]) for name, figure in plan.items()}
    if not is_follower():
        write_text(folder / _PLAN_FILE, as_yaml(plan))

    from ftnwaft.cli.evaluate_job import evaluate
    from ftnwaft.cli.papr_job import draw_papr

    for name, job in jobs.items():
        if plan[name]["kind"] == "papr" and not is_follower() and not (job.folder / "papr.pdf").exists():
            draw_papr(job.settings, job.folder)
    evaluate([job for name, job in jobs.items() if plan[name]["kind"] == "ber"])


def _plan(options: argparse.Namespace, names: list[str], overrides: Overrides, folder: Path) -> Settings:
    composer = Composer("evaluate", options.config_dir)
    layers = [read_yaml(shipped("conf") / "quick.yaml")] if options.quick else []
    plan = {}
    for name in names or [file.stem for file in sorted((shipped("conf") / "figure").glob("*.yaml"))]:
        figure = read_yaml(Path(name)) if name.endswith((".yaml", ".yml")) else composer.option("figure", name)
        kind = figure.pop("kind", "ber")
        if kind not in ("ber", "papr") or Path(name).stem in plan:
            raise InputError(f"{name} needs a name of its own, and kind: ber or kind: papr.")
        plan[Path(name).stem] = {
            "kind": kind,
            "settings": new_job(options, overrides, [figure, *layers], folder).settings,
        }
    return plan


def _job(options: argparse.Namespace, folder: Path, settings: Settings) -> Job:
    none = Overrides.parse([])
    if (folder / "progress.json").exists():
        return resumed_job(options, none, folder, title=folder.name)
    return new_job(options, none, [settings], folder, title=folder.name)

"""Measure the BER of several receivers on the very same frames.

  ftnwaft evaluate snr_db=[12,16,20]
  ftnwaft evaluate --checkpoint runs/short/best.ckpt
  ftnwaft evaluate receivers=[mmse,genie] sampling=importance sweep.ibo_db=[0,4] out=runs/sweep
  ftnwaft evaluate --resume runs/sweep

It writes results.csv, ratios.csv, required_snr.csv, plots and config.yaml. --cfg lists every setting.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ftnwaft.cli.job import CHECKPOINT_COPY, Job
from ftnwaft.cli.overrides import Overrides, add_setting_arguments, new_folder
from ftnwaft.cli.receiver_nodes import receiver_nodes
from ftnwaft.cli.settings import Composer, Settings, as_yaml, differences, flatten
from ftnwaft.cli.validation import validate
from ftnwaft.errors import InputError
from ftnwaft.formats.stored_settings import link_sections, require_harmless

if TYPE_CHECKING:
    from ftnwaft.training.checkpoints import Checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_arguments(parser, multirun=True)
    parser.add_argument("--checkpoint", metavar="PATH", help="a trained receiver, or a shipped model's name")
    parser.add_argument("--resume", type=Path, metavar="DIR", help="go on with an interrupted evaluation")


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    folder = overrides.out or new_folder("evaluate")
    if options.resume:
        if options.multirun or (overrides.out and overrides.out.resolve() != options.resume.resolve()):
            raise InputError("--resume goes on with one run in its own folder; leave out --multirun and out=.")
        jobs = [resumed_job(options, overrides, options.resume)]
    elif options.multirun:
        jobs = [
            new_job(options, one, [], folder / str(number), f"Run {number}: {' '.join(one.words)}")
            for number, one in enumerate(overrides.sweep())
        ]
    else:
        jobs = [new_job(options, overrides, [], folder)]
    if options.cfg:
        print("---\n".join(as_yaml(job.settings) for job in jobs), end="")
        return

    from ftnwaft.cli.evaluate_job import evaluate

    evaluate(jobs)


def new_job(
    options: argparse.Namespace, overrides: Overrides, layers: list[Settings], folder: Path, title: str = ""
) -> Job:
    composer = Composer("evaluate", options.config_dir)
    checkpoint = None
    if options.checkpoint is not None:
        from ftnwaft.training.checkpoints import read_checkpoint

        checkpoint = read_checkpoint(options.checkpoint, options.trust)
        layers = [link_sections(checkpoint.settings), *layers]
    return Job(_complete(composer, overrides, layers, checkpoint), folder, checkpoint, title=title)


def resumed_job(options: argparse.Namespace, overrides: Overrides, folder: Path, title: str = "") -> Job:
    from ftnwaft.evaluation.progress import PROGRESS_FILE, read_progress
    from ftnwaft.training.checkpoints import read_checkpoint

    progress = read_progress(folder)
    require_harmless(folder / PROGRESS_FILE, progress.settings, options.trust)
    copy = folder / CHECKPOINT_COPY
    checkpoint = read_checkpoint(copy, options.trust) if "learned" in progress.settings["receivers"] else None
    if options.checkpoint is not None:
        given = read_checkpoint(options.checkpoint, options.trust).path
        if checkpoint is None or given.read_bytes() != copy.read_bytes():
            raise InputError(f"--checkpoint {given} is not the one that {folder} was started with.")
    composer = Composer("evaluate", options.config_dir)
    settings = _complete(composer, overrides, [progress.settings], checkpoint)
    changed = differences(progress.settings, settings)
    if refused := [words for key, words in changed.items() if key != "device"]:
        raise InputError(f"Settings cannot change when resuming: {', '.join(refused)}.")
    return Job(settings, folder, checkpoint, progress.tallies, title)


def _complete(
    composer: Composer, overrides: Overrides, layers: list[Settings], checkpoint: "Checkpoint | None"
) -> Settings:
    settings = validate(composer.compose(overrides, *layers))
    in_files = [key for layer in (*layers, *composer.user_layers(overrides)) for key in flatten(layer)]
    _reconcile_frame_limits(settings["stop"], overrides.keys, in_files)
    trained = checkpoint.settings["receiver"] if checkpoint else None
    settings["options"] = receiver_nodes(settings, composer, trained, overrides.keys)
    settings["receivers"] = list(settings["options"])
    return settings


def _reconcile_frame_limits(stop: Settings, *given: list[str]) -> None:
    """A limit that the user set moves the other one out of its way."""
    if stop["min_frames"] <= stop["max_frames"]:
        return
    limits = ("min_frames", "max_frames")
    named = next(filter(None, ([name for name in limits if f"stop.{name}" in keys] for keys in given)))
    if len(named) > 1:
        raise InputError(f"stop.min_frames={stop['min_frames']} exceeds stop.max_frames={stop['max_frames']}.")
    stop["min_frames"] = stop["max_frames"] = stop[named[0]]

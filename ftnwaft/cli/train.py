"""Train an unrolled receiver on frames that are made on the fly.

  ftnwaft train
  ftnwaft train receiver.layers=6 link.ibo_db=2 out=runs/short
  ftnwaft train --resume runs/short/last.ckpt

It writes best.ckpt, last.ckpt, config.yaml and TensorBoard events. --cfg lists every setting.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from ftnwaft.cli.overrides import Overrides, add_setting_arguments, is_follower, new_folder
from ftnwaft.cli.settings import Composer, Settings, as_yaml, differences, require_known
from ftnwaft.cli.validation import CASE_SECTIONS, resolve_case_sections, validate, validate_cases
from ftnwaft.errors import InputError
from ftnwaft.formats.files import require_unused_folder

# Lightning's Trainer arguments, less those that the command sets itself. Listed to check them without torch.
TRAINER_ARGUMENTS = (
    *("accelerator", "strategy", "devices", "num_nodes", "precision", "max_steps", "max_time"),
    *("val_check_interval", "log_every_n_steps", "enable_progress_bar", "enable_model_summary"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "deterministic"),
    *("benchmark", "profiler", "detect_anomaly", "fast_dev_run", "max_epochs", "limit_train_batches"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_arguments(parser, multirun=True)
    parser.add_argument("--resume", type=Path, metavar="PATH", help="go on from a last.ckpt, or its folder")


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    composer = Composer("train", options.config_dir)
    if options.multirun:
        if options.resume:
            raise InputError("--resume goes on with one run; leave out --multirun.")
        _run_each(options, overrides, composer)
        return
    resume = options.resume / "last.ckpt" if options.resume and options.resume.is_dir() else options.resume
    if resume:
        settings = _resumed_settings(resume, composer, overrides, options.trust)
    else:
        settings = _compose(composer, overrides)
    if options.cfg:
        print(as_yaml(settings), end="")
        return
    folder = overrides.out or (resume.parent if resume else new_folder("train"))
    if not is_follower() and not (resume and folder.resolve() == resume.parent.resolve()):
        require_unused_folder(folder, ", or go on with --resume")

    from ftnwaft.cli.train_job import train

    train(settings, folder, resume)


def _compose(composer: Composer, overrides: Overrides, *layers: Settings) -> Settings:
    settings = validate(composer.compose(overrides, *layers))
    given = [f"trainer.{key}" for key in settings["trainer"]]
    require_known(given, dict.fromkeys(TRAINER_ARGUMENTS), prefix="trainer.")
    changeable = settings["link"] | dict.fromkeys(CASE_SECTIONS)
    validate_cases("training.cases", settings["training"]["cases"], changeable, "training.snr_db")
    resolve_case_sections(settings, composer)
    if settings["waveform"]["learn"] and settings["training"]["cases"]:
        raise InputError("waveform.learn tunes one link: leave training.cases empty.")
    return settings


def _resumed_settings(path: Path, composer: Composer, overrides: Overrides, trust: list[str]) -> Settings:
    from ftnwaft.training.checkpoints import read_checkpoint

    checkpoint = read_checkpoint(path, trust)
    if not checkpoint.resumable:
        raise InputError(f"{path} holds no optimiser state. Resume from the run's last.ckpt.")
    settings = _compose(composer, overrides, checkpoint.training_settings)
    changed = differences(checkpoint.training_settings, settings)
    if refused := [words for key, words in changed.items() if not key.startswith("trainer.")]:
        raise InputError(f"Only trainer.* may change when resuming, not {', '.join(refused)}.")
    return settings


def _run_each(options: argparse.Namespace, overrides: Overrides, composer: Composer) -> None:
    jobs = overrides.sweep()
    for job in jobs:
        _compose(composer, job)
    folder = require_unused_folder(overrides.out or new_folder("train"))
    flags = [
        f"--{name}={path}" for name, path in (("config", options.config), ("config-dir", options.config_dir)) if path
    ]
    flags += ["--cfg=job"] if options.cfg else []
    for number, job in enumerate(jobs):
        print(f"Run {number}: {' '.join(word.lstrip('+') for word in job.words)}", flush=True)
        paths = [f"{key}={path}" for key, path in (job.paths | {"out": str(folder / str(number))}).items()]
        # A process for each run, so that DDP's children repeat that run and not the whole sweep.
        if code := subprocess.call([sys.executable, "-m", "ftnwaft", "train", *flags, *job.words, *paths]):
            raise SystemExit(code)

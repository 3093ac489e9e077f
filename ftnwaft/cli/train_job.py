"""One training run, from checked settings."""

import logging
import os
import shlex
import signal
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.loggers import TensorBoardLogger

from ftnwaft.channels.importance import usable_fade_powers
from ftnwaft.cli.runtime import describe, fade_powers, prepare_torch
from ftnwaft.cli.settings import Settings, as_yaml
from ftnwaft.cli.validation import CASE_SECTIONS
from ftnwaft.errors import InputError
from ftnwaft.evaluation.emissions import measure_emissions
from ftnwaft.factory import build_link, build_receiver
from ftnwaft.formats.files import write_text
from ftnwaft.limits import MAX_TRAINING_BYTES
from ftnwaft.receivers.base import UnrolledReceiver
from ftnwaft.training.board import StepBar
from ftnwaft.training.frames import FrameStream, TrainingCase
from ftnwaft.training.module import ReceiverTraining
from ftnwaft.training.supervisor import Supervisor
from ftnwaft.training.waveform import LearnedWaveform

_OTHER_STOPS = ("max_time", "max_epochs", "fast_dev_run")


def train(settings: Settings, folder: Path, resume: Path | None) -> None:
    prepare_torch()
    _quieten_lightning()
    module = _build_module(settings)
    arguments = dict(settings["trainer"])
    supervisor = Supervisor(module, folder, arguments.pop("val_check_interval"))
    trainer = _build_trainer(arguments, folder, supervisor)
    os.environ["FTNWAFT_OUT"] = str(folder)
    if trainer.is_global_zero:
        write_text(folder / "config.yaml", as_yaml(settings))
        print(describe(module.receiver.link, measure_emissions(module.receiver.link)))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        trainer.fit(module, ckpt_path=resume, weights_only=True)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if trainer.is_global_zero:
        _say_how_it_ended(supervisor, folder, trainer.global_step, settings["trainer"])
        if supervisor.received_signal:
            raise SystemExit(128 + supervisor.received_signal)


def _build_module(settings: Settings) -> ReceiverTraining:
    training = settings["training"]
    cases = []
    for case in training["cases"] or [{}]:
        changes = dict(case)
        snr_db = changes.pop("snr_db", training["snr_db"])
        sections = {name: changes.pop(name) for name in CASE_SECTIONS if name in changes}
        cases.append(TrainingCase(build_link(settings | sections, **changes), (min(snr_db), max(snr_db))))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings["seed"])  # for receivers with randomly initialised layers
        receiver = build_receiver(settings["receiver"], cases[0].link)
    waveform = LearnedWaveform(cases[0].link, **settings["waveform"])
    learned = [p for p in (*receiver.parameters(), *waveform.parameters()) if p.requires_grad]
    if not isinstance(receiver, UnrolledReceiver) or not learned:
        raise InputError("There is nothing to train: use an unrolled receiver and set receiver.learn=[damping].")
    receivers = [receiver.on(case.link) for case in cases]
    needed = training["batch_size"] * max(one.training_bytes() for one in receivers)
    if needed > MAX_TRAINING_BYTES:
        raise InputError(
            f"A step would take about {needed / 2**30:.0f} GiB; the limit is {MAX_TRAINING_BYTES // 2**30}. "
            "Lower training.batch_size, link.n or receiver.layers."
        )
    mixture = usable_fade_powers(cases[0].link.channel, fade_powers(settings))
    stream = FrameStream(cases, training["batch_size"], settings["seed"], mixture, training["snr_slope"])
    # A controller's start is not the paper's receiver, which is the one to compare with.
    plain = settings["receiver"] | {"learn": []}
    fixed: list[Any] = [build_receiver(plain, case.link) for case in cases if receiver.control is not None]
    return ReceiverTraining(receivers, waveform, stream, settings, fixed)


def _build_trainer(arguments: Settings, folder: Path, supervisor: Supervisor) -> Trainer:
    if arguments["accelerator"] == "auto":  # Apple's GPUs lack the double precision that chirps need
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return Trainer(
            **arguments,
            callbacks=[supervisor, *([StepBar()] if arguments.get("enable_progress_bar", True) else [])],
            logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            default_root_dir=folder,
            enable_checkpointing=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer.* settings: {error}") from None


def _say_how_it_ended(supervisor: Supervisor, folder: Path, step: int, limits: Settings) -> None:
    best, last, board = (shlex.quote(str(path)) for path in (folder / "best.ckpt", folder / "last.ckpt", folder))
    if supervisor.received_signal:
        print(f"Stopped after step {step}. Go on with: ftnwaft train --resume {last}")
        return
    if step < limits["max_steps"]:
        causes = [f"trainer.{name}" for name in _OTHER_STOPS if limits.get(name) not in (None, False)]
        print(
            f"Stopped by {' or '.join(causes) or 'Lightning'} after step {step} of {limits['max_steps']}, and saved. "
            f"To go on, raise that limit in: ftnwaft train --resume {last}"
        )
    if waveform := supervisor.best.get("waveform"):
        link = build_link(supervisor.best["settings"], **waveform)
        print("Learned", *(f"link.{name}={value:.3f}" for name, value in waveform.items()))
        print(describe(link, measure_emissions(link)))
    print(
        f"Validation BER {supervisor.best_ber:.3e} at step {supervisor.best['step']}; "
        f"fixed receiver {supervisor.fixed_ber[-1]:.3e}.\n"
        f"Evaluate: ftnwaft evaluate --checkpoint {best}\n"
        f"Curves:   tensorboard --logdir {board}"
    )


def _quieten_lightning() -> None:
    """Its advice concerns data loaders and loggers that this training has no use for."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in ("many workers", "LeafSpec", "resuming from a checkpoint that ended", "logging interval", "Timer"):
        warnings.filterwarnings("ignore", f".*{advice}")

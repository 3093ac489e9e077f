"""Validation, ``best.ckpt`` and ``last.ckpt``, and a clean stop on a signal."""

import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from ftnwaft.formats.stored.checkpoints import write_checkpoint
from ftnwaft.training.board import log_start, log_validation
from ftnwaft.training.module import ReceiverTraining
from ftnwaft.training.validation import worst_links

_STATE = ("fixed_ber", "best_ber", "best", "fixed_errors", "best_errors")


class Supervisor(Callback):
    """Acts between optimiser steps only, where a checkpoint resumes exactly.

    Lightning's own validation loop is left out: it would validate once more on an interrupt, and so change
    which weights are best.
    """

    def __init__(self, module: ReceiverTraining, folder: Path, interval: int) -> None:
        self.module = module
        self.folder = folder
        self.interval = interval
        self.fixed_ber: list[float] = []  # by layer, of the receiver that is not trained
        self.fixed_errors: dict[str, float] = {}  # its wrong bits on each validation link
        self.best_errors: dict[str, float] = {}
        self.best_ber = float("inf")
        self.best: dict[str, Any] = {}
        self.received_signal = 0
        self.before_going_on: Callable[[], None] | None = None
        """Set for a run whose stored BERs are those of other algorithms, which are then forgotten."""
        self._last_step = self._validated_step = 0

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for name in state_dict.keys() & _STATE:  # a run may have been stored without the errors of each link
            setattr(self, name, state_dict[name])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        on_main_thread = threading.current_thread() is threading.main_thread()
        for number in (signal.SIGINT, signal.SIGTERM) if on_main_thread else ():
            signal.signal(number, self._note_signal)
        self._last_step = self._validated_step = trainer.global_step
        if self.before_going_on:
            if trainer.is_global_zero:
                self.before_going_on()
            self.fixed_ber, self.best_ber = [], float("inf")
        if not self.fixed_ber:
            self._validate(trainer)
        self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step == self._last_step:
            return
        self._last_step = trainer.global_step
        due = trainer.global_step % self.interval == 0 or trainer.global_step == trainer.max_steps
        if due:
            self._validate(trainer)
        stopping = trainer.strategy.reduce_boolean_decision(bool(self.received_signal), all=False)
        if stopping:
            self.received_signal = self.received_signal or signal.SIGTERM
            trainer.should_stop = True
        if due or stopping:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning has stops of its own, such as ``max_time``, which may come at any step."""
        interrupted = trainer.strategy.reduce_boolean_decision(bool(self.received_signal), all=False)
        if trainer.global_step != self._validated_step and not interrupted:
            self._validate(trainer)
            self._save(trainer)

    def progress(self, trainer: Trainer) -> str:
        step = f"Step {trainer.global_step} of {trainer.max_steps}"
        if not self.best:
            return f"{step}; validating"
        return f"{step}; best validation BER {self.best_ber:.3e}, fixed receiver {self.fixed_ber[-1]:.3e}"

    def _note_signal(self, number: int, frame: object) -> None:
        self.received_signal = number

    def _validate(self, trainer: Trainer) -> None:
        found = self.module.validation()
        self._validated_step = trainer.global_step
        ber = found.ber
        if not self.fixed_ber:
            fixed = self.module.validation(fixed=True) if self.module.fixed else found
            self.fixed_ber = fixed.ber
            self.fixed_errors = dict(fixed.errors)
            log_start(self.module, ber[-1])
        if ber[-1] < self.best_ber:
            self.best_ber = ber[-1]
            self.best = self.module.checkpoint_entry()
            self.best_errors = dict(found.errors)
        log_validation(self.module, found, self.fixed_ber, worst_links(found.errors, self.fixed_errors))
        trainer.progress_bar_metrics["vs_fixed"] = ber[-1] / (self.fixed_ber[-1] or 1)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        if trainer.is_global_zero:
            write_checkpoint(self.folder / "best.ckpt", self.best)

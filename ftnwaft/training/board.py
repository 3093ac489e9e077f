"""What the terminal and TensorBoard show of a training run."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from ftnwaft.plots.layers import layers_figure
from ftnwaft.training.module import ReceiverTraining
from ftnwaft.training.validation import LinkResult, Validation

# TensorBoard sorts its groups by name and opens the first ones. It draws runs that share a tag on one card.
_HEADLINE = "1 Is it learning"
_LAYERS = "2 Layer by layer"


class StepBar(RichProgressBar):
    """Lightning's progress bar without its epochs, of which fresh frames have none."""

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"

    @property
    def total_train_batches(self) -> int | float:
        return self.trainer.max_steps

    def _update(self, progress_bar_id: Any, current: int, visible: bool = True, hard: bool = False) -> None:
        """In optimiser steps, also with accumulation and after resuming."""
        super()._update(progress_bar_id, self.trainer.global_step, visible, hard)


def log_start(module: ReceiverTraining, first_ber: float) -> None:
    """The hyper-parameters, and charts that put related curves side by side."""
    if not isinstance(logger := module.logger, TensorBoardLogger):
        return
    logger.log_hyperparams(dict(module.settings), {"val/ber": first_ber})
    per_layer = ["ber_by_layer", *module.receiver.layer_values()]
    layout = {
        "Validation": {"BER, learned and fixed": ["Multiline", ["val/ber$", "val/ber_fixed"]]},
        "Layers": {name: ["Multiline", [f"{name}/layer_"]] for name in per_layer},
    }
    logger.experiment.add_custom_scalars(layout)


def log_validation(
    module: ReceiverTraining, found: Validation, fixed_ber: list[float], worst: Sequence[LinkResult]
) -> None:
    if not isinstance(logger := module.logger, TensorBoardLogger) or not module.trainer.is_global_zero:
        return
    step = module.global_step
    last = {"learned": found.ber[-1], "fixed": fixed_ber[-1]}
    for run, ber in last.items():
        # A step in the name: two files opened within a second would otherwise be read in any order.
        with SummaryWriter(Path(logger.log_dir) / run, filename_suffix=f".{step:09d}") as writer:
            writer.add_scalar(f"{_HEADLINE}/validation BER", ber, step)
            if ber > 0:
                writer.add_scalar(f"{_HEADLINE}/validation BER, log10", math.log10(ber), step)
    scalars = {"val/ber": last["learned"], "val/ber_fixed": last["fixed"]}
    scalars |= {f"waveform/{name}": value for name, value in module.waveform.fix().items()}
    if worst:
        scalars[f"{_HEADLINE}/worst link, errors over the fixed receiver's"] = worst[0].ratio
        logger.experiment.add_text("Worst links", textwrap.indent(worst_table(worst), "    "), step)  # not Markdown
    medians = {name: points[1].tolist() for name, points in found.values.items()}
    for name, by_layer in {"ber_by_layer": found.ber, **medians}.items():
        scalars |= {f"{name}/layer_{layer:02d}": value for layer, value in enumerate(by_layer, 1)}
    logger.log_metrics(scalars, step)
    figure = layers_figure(found.ber, found.values, fixed_ber, module.fixed_values)
    logger.experiment.add_figure(f"{_LAYERS}/BER and chosen values", figure, step)
    logger.experiment.flush()


def worst_table(worst: Sequence[LinkResult]) -> str:
    rows = (f"{result.errors:8.0f} {result.fixed_errors:8.0f}  {result.link}" for result in worst)
    return "\n".join([" learned    fixed  wrong bits, on the validation links where training gains least", *rows])

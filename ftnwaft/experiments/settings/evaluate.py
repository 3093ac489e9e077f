"""The settings of an evaluation, composed and checked. Only a checkpoint or a saved run needs torch."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.idle import warn_of_idle_settings
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.receiver_nodes import receiver_nodes
from ftnwaft.experiments.settings.tree import Settings, escaped, flatten
from ftnwaft.experiments.settings.validation import validate
from ftnwaft.formats.stored.settings import require_harmless

if TYPE_CHECKING:
    from ftnwaft.formats.stored.checkpoints import Checkpoint

CHECKPOINT_COPY = "learned.ckpt"
_FREE = ("device", "frames_per_call")  # to change when resuming


def evaluation_settings(
    composer: Composer, overrides: Overrides, layers: Sequence[Settings] = (), checkpoint: "Checkpoint | None" = None
) -> Settings:
    """``layers``, such as the checkpoint's link or a figure, lie under all that the user gave."""
    settings = validate(composer.compose(overrides, *layers))
    in_files = [key for layer in (*layers, *composer.user_layers(overrides)) for key in flatten(layer)]
    _reconcile_frame_limits(settings["stop"], overrides.keys, in_files)
    if settings["compile"] and settings["fused"] is True:
        raise InputError("compile=true and fused=true are two ways to run a receiver: choose one.")
    trained = checkpoint.settings["receiver"] if checkpoint else None
    settings["options"] = receiver_nodes(settings, composer, trained, overrides.keys)
    settings["receivers"] = list(settings["options"])
    warn_of_idle_settings(settings, composer, overrides)
    return settings


def resumed_settings(
    composer: Composer, overrides: Overrides, stored: Settings, checkpoint: "Checkpoint | None" = None
) -> Settings:
    settings = evaluation_settings(composer, overrides, [escaped(stored)], checkpoint)
    if refused := [words for key, words in composer.changes_since(stored, settings).items() if key not in _FREE]:
        raise InputError(f"Settings cannot change when resuming: {', '.join(refused)}.")
    return settings


def saved_evaluation(folder: Path, trust: Collection[str]) -> "tuple[Settings, Checkpoint | None]":
    from ftnwaft.evaluation.progress import PROGRESS_FILE, read_progress
    from ftnwaft.formats.stored.checkpoints import read_checkpoint

    stored = read_progress(folder).settings
    require_harmless(folder / PROGRESS_FILE, stored, trust)
    return stored, read_checkpoint(folder / CHECKPOINT_COPY, trust) if "learned" in stored["receivers"] else None


def require_same_checkpoint(given: Path, folder: Path) -> None:
    copy = folder / CHECKPOINT_COPY
    if not copy.is_file() or given.read_bytes() != copy.read_bytes():
        raise InputError(
            f"--checkpoint {given} is not the one that {folder} was started with. "
            f"Choose another folder, or go on with the run's own copy: --resume {folder} without --checkpoint."
        )


def _reconcile_frame_limits(stop: Settings, *given: list[str]) -> None:
    """A limit that the user set moves the other one out of its way."""
    if stop["min_frames"] <= stop["max_frames"]:
        return
    limits = ("min_frames", "max_frames")
    named = next(filter(None, ([name for name in limits if f"stop.{name}" in keys] for keys in given)))
    if len(named) > 1:
        raise InputError(f"stop.min_frames={stop['min_frames']} exceeds stop.max_frames={stop['max_frames']}.")
    stop["min_frames"] = stop["max_frames"] = stop[named[0]]

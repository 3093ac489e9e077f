"""The settings of a training, composed and checked without torch."""

from ftnwaft.errors import InputError
from ftnwaft.experiments.environment import launched_together
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.idle import warn_of_idle_settings
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.tree import Settings, escaped, require_known
from ftnwaft.experiments.settings.validation import validate, validate_training_cases

# Lightning's Trainer arguments, less those that the command sets itself. Listed to check them without torch.
TRAINER_ARGUMENTS = (
    *("accelerator", "strategy", "devices", "num_nodes", "precision", "max_steps", "max_time"),
    *("val_check_interval", "log_every_n_steps", "enable_progress_bar", "enable_model_summary"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "deterministic"),
    *("benchmark", "profiler", "detect_anomaly", "fast_dev_run", "max_epochs", "limit_train_batches"),
)


def training_settings(composer: Composer, overrides: Overrides, stored: Settings | None = None) -> Settings:
    """``stored`` are those of the run that goes on, of which only ``trainer.*`` and the device may change."""
    settings = validate(composer.compose(overrides, escaped(stored or {})))
    trainer = settings["trainer"]
    require_known([f"trainer.{key}" for key in trainer], dict.fromkeys(TRAINER_ARGUMENTS), prefix="trainer.")
    trainer.setdefault("gradient_clip_val", None)  # if it was removed, a resumed run must not get the default back
    _add_more_cases(settings["training"])
    validate_training_cases(settings, composer)
    if settings["waveform"]["learn"] and settings["training"]["cases"]:
        raise InputError("waveform.learn tunes one link: leave training.cases empty.")
    device = settings["device"]
    accelerator = trainer["accelerator"]
    if "auto" not in (device, accelerator) and (device == "cpu") != (accelerator == "cpu"):
        raise InputError(f"device={device} contradicts trainer.accelerator={accelerator}: set one of them to auto.")
    _count_launched_processes(trainer)
    if stored:
        changed = composer.changes_since(stored, settings)
        if refused := [words for key, words in changed.items() if key != "device" and not key.startswith("trainer.")]:
            raise InputError(f"Only trainer.* may change when resuming, not {', '.join(refused)}.")
    warn_of_idle_settings(settings, composer, overrides)
    return settings


def _add_more_cases(training: Settings) -> None:
    """A run stores them among its cases, so that all that reads it finds one list."""
    more = training["more_cases"]
    if not isinstance(more, list):
        raise InputError(f"training.more_cases={more} is not allowed: use a list such as [{{qam:4}},{{xi:0.8}}].")
    if more and isinstance(training["cases"], list):
        training["cases"] = [*(training["cases"] or [{}]), *more]
    training["more_cases"] = []


def _count_launched_processes(trainer: Settings) -> None:
    """Each process draws frames of its own, so their number is part of the run's settings."""
    for name, count in zip(("num_nodes", "devices"), launched_together() or (), strict=False):
        given = trainer.get(name, 1)
        if isinstance(given, list) and len(given) == count:
            continue
        if given not in (1, -1, "auto", count):
            raise InputError(f"trainer.{name}={given}, but torchrun started {count}: set trainer.{name}={count}.")
        if name in trainer or count > 1:
            trainer[name] = count

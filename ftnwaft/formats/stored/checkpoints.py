"""Checkpoints: a trained receiver with the settings that it was trained for. Tensors and plain values only."""

import filecmp
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.factory import build_amplifier, build_link, build_receiver
from ftnwaft.formats.files import replacing, require_file, require_version
from ftnwaft.formats.stored.migrations import (
    ALGORITHMS,
    algorithms_of,
    changed_since_training,
    migrated,
    migrated_weights,
)
from ftnwaft.formats.stored.settings import require_harmless
from ftnwaft.formats.stored.trained_ranges import link_defaults, outside, trained_ranges
from ftnwaft.link.link import Link
from ftnwaft.receivers.base import Receiver
from ftnwaft.schema.resources import shipped

VERSION = 1
KEY = "ftnwaft"
_SECTIONS = {"link": dict, "amplifier": dict, "channel": dict, "receiver": dict, "snr_reference": str}


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    settings: dict[str, Any]  # with the learned waveform in its link
    training_settings: dict[str, Any]  # as the run was started
    weights: dict[str, Tensor]
    resumable: bool
    algorithms: int
    changed: list[str]  # in words, what is computed otherwise than in its training

    def receiver(self, link: Link, **changes: Any) -> Receiver:
        """The trained receiver on ``link``. Another depth cuts the layers off, or repeats the last one."""
        receiver = build_receiver(self.settings["receiver"] | changes, link)
        # A new one: the link's is shared with other receivers, which must not gain the trained values.
        trained = any(name.startswith("trained_amplifier.") for name in self.weights)
        amplifier = build_amplifier(self.settings.get("receiver_amplifier", {})) if trained else None
        receiver.trained_amplifier = amplifier and amplifier.to(link.device, link.dtype.to_real())
        csi = self.settings.get("csi") or {}
        trained_with = csi and csi.get("estimator", "joint")
        if isinstance(trained_with, dict):
            trained_with = str(trained_with.get("_target_") or "").rpartition(".")[2]
        # Between passes an estimator hands over a channel as if it were the true one.
        met = {"auto": ("joint", "slot"), "joint": ("joint",)}.get(trained_with or "", (trained_with or "slot",))
        if getattr(receiver, "calibrated", False) and link.csi and link.csi.estimator_name not in met:
            known = f"csi.estimator={trained_with}" if trained_with else "the true channel"
            warnings.warn(
                f"{self.path.name} was trained with {known}, and may fail badly with this estimate. "
                f"Use {'ep_wide' if link.csi.estimator == 'slot' else 'ep_blind'}, untrained ep, or a model trained "
                "with these csi settings.",
                stacklevel=2,
            )
        self.load_into(receiver, changes.get("layers"))
        return receiver.eval()

    def load_into(self, receiver: Receiver, layers: int | None = None) -> None:
        expected = receiver.own_weights()
        weights = self.weights
        if layers is not None:
            weights = {name: _fit_depth(name, value, layers) for name, value in weights.items()}
        if {name: value.shape for name, value in weights.items()} != {n: v.shape for n, v in expected.items()}:
            raise InputError(f"{self.path}: the weights do not fit the receiver that its settings describe.")
        receiver.load_state_dict(weights, strict=False)

    def warn_outside_training(self, link: Link, snrs_db: Sequence[float] = (), with_channel: bool = True) -> None:
        comparable = snrs_db if link.snr_reference == self.settings["snr_reference"] else ()
        if unmet := outside(trained_ranges(self.settings), link, comparable, with_channel):
            warnings.warn(
                f"{self.path.name} was not trained on {'; '.join(unmet)}. "
                "There it may do worse than the untrained receiver: compare the two.",
                stacklevel=3,
            )


def load_receiver(checkpoint: str | Path, link: Link | None = None, trust: Collection[str] = ()) -> Receiver:
    """A trained receiver.

    Args:
        checkpoint: A file from `ftnwaft train`, or a shipped model's name.
        link: The link to use it on. None is the one that it was trained for. One outside the ranges that it was trained
            on brings a warning.
        trust: Classes outside ftnwaft that the file may name.

    Examples:
        >>> load_receiver("pa_ic_mlmp_paper").link.n
        512
    """
    stored = read_checkpoint(checkpoint, trust)
    if link is not None:
        stored.warn_outside_training(link)
    return stored.receiver(build_link(stored.settings) if link is None else link)


def read_checkpoint(name: str | Path, trust: Collection[str] = ()) -> Checkpoint:
    path = require_file(_locate(name))
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises a dozen types for a bad file, with advice to load it unsafely
        raise InputError(f"{path} is damaged, or is not a checkpoint written by ftnwaft train.") from None
    entry = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(entry, dict):
        raise InputError(f"{path} is not a checkpoint written by ftnwaft train.")
    require_version(path, entry.get("format_version"), VERSION)
    settings, weights = entry.get("settings"), entry.get("weights")
    if not (isinstance(settings, dict) and all(isinstance(settings.get(n), t) for n, t in _SECTIONS.items())):
        raise InputError(f"{path} is damaged: its settings are incomplete.")
    if not (isinstance(weights, dict) and all(map(_is_finite_tensor, weights.values()))):
        raise InputError(f"{path} is damaged: its weights are missing or not finite.")
    require_harmless(path, settings, trust)
    algorithms = algorithms_of(path, entry)
    changed = [] if _is_shipped(path) else changed_since_training(settings, algorithms)
    if changed:
        words = "; ".join(changed)
        warnings.warn(f"{path.name} was trained by an earlier release. Changed since: {words}.", stacklevel=1)
    settings = migrated(settings)
    waveform = entry.get("waveform", {})
    if not isinstance(waveform, dict) or not all(isinstance(value, float) for value in waveform.values()):
        raise InputError(f"{path} is damaged: its waveform is not a set of numbers.")
    link = link_defaults() | {"pilot": "superimposed"} | settings["link"]
    if "pilot_power" in waveform and link["pilot"] == "auto":  # with a share that is set, it could mean another pilot
        with warnings.catch_warnings(action="ignore"):
            link["pilot"] = build_link(settings).pilot_kind
    return Checkpoint(
        path,
        settings | {"link": link | waveform},
        settings,
        migrated_weights(weights, settings),
        resumable="optimizer_states" in content,
        algorithms=algorithms,
        changed=changed,
    )


def checkpoint_entry(
    settings: Mapping[str, Any], receiver: Receiver, waveform: Mapping[str, float], step: int
) -> dict[str, Any]:
    weights = {name: value.detach().cpu().clone() for name, value in receiver.own_weights().items()}
    return {
        "format_version": VERSION,
        "algorithms": ALGORITHMS,
        "settings": dict(settings),
        "weights": weights,
        "waveform": dict(waveform),
        "step": step,
    }


def write_checkpoint(path: Path, entry: Mapping[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save({KEY: dict(entry)}, file)


def _locate(name: str | Path) -> Path:
    models = {model.stem: model for model in sorted(shipped("models").glob("*.ckpt"))}
    path = Path(name).expanduser()
    if path.is_file():
        return path
    if str(name) in models:
        return models[str(name)]
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint in it, such as {path / 'best.ckpt'}.")
    raise InputError(f"The checkpoint {path} does not exist. Shipped models: {', '.join(models)}.")


def _is_shipped(path: Path) -> bool:
    """Or a copy of such a model. Their published figures are measured with today's algorithms."""
    return any(filecmp.cmp(path, model, shallow=False) for model in shipped("models").glob("*.ckpt"))


def _is_finite_tensor(value: object) -> bool:
    return isinstance(value, Tensor) and bool(value.isfinite().all())


def _fit_depth(name: str, value: Tensor, layers: int) -> Tensor:
    return value[torch.arange(layers).clamp_max(len(value) - 1)] if name.endswith(".offset") else value

"""What a run changes of the settings that its checkpoint was trained with."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ftnwaft.experiments.settings.left_open import left_open
from ftnwaft.experiments.settings.tree import Settings, differences
from ftnwaft.schema.draws import extremes
from ftnwaft.schema.link_groups import LINK_SECTIONS, link_sections

if TYPE_CHECKING:
    from ftnwaft.formats.stored.checkpoints import Checkpoint


def trained_link(checkpoint: "Checkpoint") -> Settings:
    """As a layer under the user's settings."""
    return left_open(link_sections(checkpoint.settings))


def trained_settings(checkpoint: "Checkpoint") -> Settings:
    return trained_link(checkpoint) | {"receiver": checkpoint.settings["receiver"]}


def differs_from_training(checkpoint: "Checkpoint", *runs: Mapping[str, Any]) -> str:
    """A sentence, or nothing. Settings that training varied are left to the warning about its ranges."""
    cases = checkpoint.settings.get("training", {}).get("cases", [])
    varied = {name for case in cases for result in extremes("training.cases", case) for name in result}
    trained = trained_settings(checkpoint)
    compared = (*LINK_SECTIONS, "receiver")
    changed = {
        words: None
        for settings in map(left_open, runs)
        for key, words in differences(trained, {name: settings[name] for name in compared if name in settings}).items()
        if key.removeprefix("link.").partition(".")[0] not in varied
    }
    return f"Differs from training: {', '.join(changed)}." if changed else ""

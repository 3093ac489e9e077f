"""The settings of each receiver that an evaluation compares."""

import warnings
from collections.abc import Collection

from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.tree import Settings, require_known, section
from ftnwaft.experiments.settings.validation import validate_section

# Receivers of one family are compared at a checkpoint's depth. Any other keeps its own, so none is weakened.
_FAMILIES = ({"ftnwaft.PaIcMlmp", "ftnwaft.Mp"},)


def receiver_nodes(
    settings: Settings, composer: Composer, trained: Settings | None, overridden: Collection[str]
) -> dict[str, Settings]:
    """Each receiver's config, then the checkpoint's depth, ``receiver.*`` and ``options.NAME.*`` over it."""
    names = list(dict.fromkeys([*settings["receivers"], *(["learned"] if trained else [])]))
    if "learned" in names and trained is None:
        raise InputError("receivers lists 'learned', which needs --checkpoint PATH.")
    shared = {key: value for key, value in settings["receiver"].items() if value is not None}
    nodes: dict[str, Settings] = {}
    for name in names:
        own = settings["options"].get(name, {})
        if not isinstance(own, dict):
            raise InputError(f"options.{name}={own} is not allowed: set options.{name}.KEY=VALUE.")
        node = _base_node(name, own, composer, trained)
        require_known([f"options.{name}.{key}" for key in own], node, prefix=f"options.{name}.")
        applied = {k: v for k, v in shared.items() if k in node and (name != "learned" or k == "layers")}
        # A saved config lists every option, so there an override of receiver.* must win over it.
        typed = {k: v for k, v in applied.items() if f"receiver.{k}" in overridden}
        typed = {k: v for k, v in typed.items() if f"options.{name}.{k}" not in overridden}
        nodes[name] = node | applied | own | typed
        validate_section("receiver", nodes[name])
    # A saved config lists the options of all its receivers, of which the command line may pick some.
    typed_for = [key.split(".")[1] for key in overridden if key.startswith("options.")]
    for name in typed_for if "receivers" in overridden else settings["options"]:
        if name not in nodes and (name in typed_for or "_target_" not in section(settings["options"], name)):
            raise InputError(f"options.{name} is for a receiver that is not among receivers={names}.")
    for key, value in shared.items():
        if not any(node.get(key) == value for node in nodes.values()):
            cause = ": options.NAME sets it" if any(key in node for node in nodes.values()) else ""
            warnings.warn(f"receiver.{key} has no effect on receivers={names}{cause}.", stacklevel=1)
    return nodes


def _base_node(name: str, own: Settings, composer: Composer, trained: Settings | None) -> Settings:
    if name == "genie":
        return {}
    if name == "learned" and trained:
        return dict(trained)
    node = dict(own) if "_target_" in own else composer.option("receiver", name)
    if "learn" in node:
        node["learn"] = []
    if trained and "layers" in trained and "layers" in node and "_target_" not in own:
        targets = {trained["_target_"], node.get("_target_")}
        if len(targets) == 1 or targets in _FAMILIES:
            node["layers"] = trained["layers"]
    return node

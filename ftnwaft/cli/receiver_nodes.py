"""The settings of each receiver that an evaluation compares."""

import warnings
from collections.abc import Collection

from ftnwaft.cli.settings import Composer, Settings, require_known
from ftnwaft.cli.validation import validate_section
from ftnwaft.errors import InputError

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
    for key in overridden:
        section, _, rest = key.partition(".")
        if section == "options" and rest.split(".")[0] not in nodes:
            raise InputError(f"{key} is for a receiver that is not among receivers={names}.")
        if section == "receiver" and not any(rest in node for node in nodes.values()):
            warnings.warn(f"{key} has no effect on receivers={names}.", stacklevel=1)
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

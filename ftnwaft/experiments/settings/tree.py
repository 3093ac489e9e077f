"""Settings as plain nested dictionaries: merging, comparing and writing them."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from ftnwaft.errors import InputError
from ftnwaft.formats.stored.migrations import refuse_if_removed
from ftnwaft.schema.link_groups import default_xi, options_folder, switch_of
from ftnwaft.schema.resources import shipped

Settings = dict[str, Any]
Metrics = dict[str, float]

OPEN_SECTIONS = ("trainer.", "options.")
"""Sections that take keys which their config does not list."""


def as_yaml(settings: Mapping[str, Any]) -> str:
    return yaml.safe_dump(escaped(dict(settings)), sort_keys=False, default_flow_style=None, allow_unicode=True)


def escaped(value: Any) -> Any:
    """A copy in which Hydra takes no text for an interpolation."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def section(settings: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """Empty if there is none, or if a single value stands in its place."""
    value = settings.get(name)
    return value if isinstance(value, dict) else {}


def all_keys(settings: Mapping[str, Any], prefix: str = "") -> list[str]:
    """As :func:`flatten` names them, and those of empty sections too."""
    return [
        name
        for key, value in settings.items()
        for name in (all_keys(value, f"{prefix}{key}.") if section(settings, key) else [f"{prefix}{key}"])
    ]


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    result = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_sections else value
    return result


def differences(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, str]:
    """For each setting that changed, the words ``key=new (was old)``."""
    old, new = flatten(before), flatten(after)
    changed = [key for key in old if old[key] != new.get(key, old[key])]
    changed += [key for key in new if key not in old and key.startswith(OPEN_SECTIONS)]
    # A section such as code is empty while it is off.
    changed += [
        key for key in old.keys() ^ new.keys() if key.split(".")[1:] == ["_target_"] and key.split(".")[0] in after
    ]
    if "link.xi" in changed:
        old["link.xi"] = old["link.xi"] or default_xi(before)
    return {key: f"{key}={_brief(new.get(key))} (was {_brief(old.get(key))})" for key in changed}


def require_known(keys: Iterable[str], known: Mapping[str, Any], prefix: str = "") -> None:
    names = [*flatten(known, prefix), *(prefix + name for name in known)]
    for key in keys:
        if key in names or (not prefix and key.startswith(OPEN_SECTIONS) and key.split(".")[0] in known):
            continue
        refuse_if_removed(key)
        same_leaf = [name for name in names if name.endswith("." + key.split(".")[-1])]
        close = same_leaf or difflib.get_close_matches(key, names, n=1, cutoff=0.6)
        cure = f"Did you mean {close[0]}?" if close else "Add --cfg to list them."
        if switch_of(name := key.split(".")[0]) and not known.get(name, True):
            cure = _cure_for_section_that_is_off(name, key)
        if key.rpartition(".")[2] in ("ckpt_path", "resume_from_checkpoint"):
            cure = "To go on with a run, use --resume PATH; to evaluate a model, --checkpoint PATH."
        raise InputError(f"{key} is not a setting. {cure}")


def _cure_for_section_that_is_off(group: str, key: str) -> str:
    """An option that has this setting, or else the settings that its options have."""
    files = (file for name in (options_folder(group), group) for file in sorted(shipped("conf").glob(f"{name}/*.yaml")))
    options = {file.stem: yaml.safe_load(file.read_text("utf-8")) or {} for file in files}
    owners = [option for option, content in options.items() if key.partition(".")[2].partition(".")[0] in content]
    if owners or switch_of(group) == "NAME":
        return f"Add {group}={owners[0] if len(owners) == 1 else switch_of(group)} first."
    settings = [name for name in options[str(switch_of(group))] if name != "_target_"]
    return f"{group}={switch_of(group)} has {', '.join(settings)}."


def _brief(value: object) -> str:
    text = str(value)
    return text if len(text) <= 60 else text[:59] + "…"

"""Composes a command's settings with Hydra: shipped config, then stored defaults, then overrides."""

import copy
import difflib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ftnwaft.cli.overrides import OPEN_SECTIONS, Overrides
from ftnwaft.errors import InputError
from ftnwaft.formats.files import read_text
from ftnwaft.resources import shipped

Settings = dict[str, Any]

_BORROWED_OPTIONS = {"receiver_amplifier": "amplifier"}
_SWITCHES = {"modulator": "NAME", "code": "ldpc", "csi": "estimated", "receiver_amplifier": "NAME"}


class Composer:
    """``name`` is a config in ``conf/``; ``config_dir`` adds the user's own options to its groups."""

    def __init__(self, name: str, config_dir: Path | None = None) -> None:
        if config_dir is not None and not config_dir.is_dir():
            raise InputError(f"--config-dir {config_dir} is not a folder.")
        self.name = name
        self.folders = [shipped("conf"), *([config_dir.resolve()] if config_dir else [])]
        defaults = yaml.safe_load((self.folders[0] / f"{name}.yaml").read_text(encoding="utf-8"))["defaults"]
        self.groups = [next(iter(entry)) for entry in defaults if isinstance(entry, dict)]

    def compose(self, overrides: Overrides, *layers: Mapping[str, Any]) -> Settings:
        """Later ``layers`` win over earlier ones; then come the preset, the ``--config`` file and the overrides."""
        overrides.require_single()
        layers = (*layers, *self.user_layers(overrides))
        chosen = dict(zip(overrides.keys, overrides.words, strict=False))
        chosen.pop("experiment", None)
        choices, values = self._split(layers)
        for group in self.groups:
            if group in chosen:
                choices[group] = self._require_option(group, chosen[group].partition("=")[2])
                if any("_target_" in _as_dict(layer.get(group)) for layer in layers):
                    values.pop(group, None)
        known = self._hydra(choices, {}, [])
        for key, word in chosen.items():
            if key not in self.groups and isinstance(known.get(key), dict) and "={" not in word:
                cure = "use receivers=[NAME,…]" if key == "receiver" else f"set its parts, as {key}.KEY=VALUE"
                raise InputError(f"{word} is not allowed here: {cure}.")
        added = [key for key, word in chosen.items() if word.startswith("+")]
        require_known([*flatten(values), *(key for key in chosen if key not in added)], known)
        settings = self._hydra(choices, values, [w for k, w in chosen.items() if k not in self.groups])
        for key, path in overrides.paths.items():
            if key != "out":
                require_known([key], known)
                section, _, name = key.partition(".")
                settings[section][name] = path
        # "+" may add an argument for a class, which then checks it. Anywhere else it would be ignored.
        require_known([k for k in added if "_target_" not in _as_dict(settings.get(k.split(".")[0]))], known)
        return settings

    def user_layers(self, overrides: Overrides) -> list[Settings]:
        """The preset that ``experiment=`` names, then the ``--config`` file. That file may name a preset too."""
        file = read_yaml(overrides.config) if overrides.config else {}
        if overrides.experiment is not None:
            file["experiment"] = overrides.experiment
        return self._unfolded(file, ())

    def _unfolded(self, layer: Settings, within: tuple[str, ...]) -> list[Settings]:
        """A file's settings, after those of the preset that it builds on."""
        choices = _chosen_by_defaults(layer.pop("defaults", []))
        name = layer.pop("experiment", choices.pop("experiment", None))
        if name is None:
            return [choices, layer]
        if name in within:
            raise InputError(f"experiment={name} builds on itself.")
        preset = self._unfolded(self.option("experiment", str(name)), (*within, name))
        known = self._hydra({}, {}, [])
        if foreign := [key for part in preset for key in part if key not in known]:
            raise InputError(f"experiment={name} sets {foreign[0]}, which is not a setting of this command.")
        return [*preset, choices, layer]

    def option(self, group: str, name: str) -> Settings:
        """The content of ``group/name.yaml``."""
        return read_yaml(self._options(group)[self._require_option(group, name)])

    def _options(self, group: str) -> dict[str, Path]:
        groups = (_BORROWED_OPTIONS.get(group, group), group)
        files = (
            f for folder in reversed(self.folders) for name in groups for f in sorted((folder / name).glob("*.yaml"))
        )
        return {file.stem: file for file in files}

    def _require_option(self, group: str, name: str) -> str:
        if name not in (options := self._options(group)):
            raise InputError(f"{group}={name} does not exist: use one of {', '.join(options)}.")
        return name

    def _split(self, layers: Sequence[Mapping[str, Any]]) -> tuple[dict[str, str], Settings]:
        """What the layers choose for each group, and their other values."""
        choices: dict[str, str] = {}
        values: Settings = {}
        for key, value in (item for layer in layers for item in layer.items()):
            if key in self.groups and isinstance(value, str):
                choices[key] = self._require_option(key, value)
                values.pop(key, None)
            elif key in self.groups and "_target_" in _as_dict(value):
                choices[key], values[key] = "_stored", {}
                ConfigStore.instance().store("_stored", self._with_defaults(key, value), group=key)
            elif key in self.groups and key in _SWITCHES and value == {}:  # a saved run that had it off
                choices.pop(key, None)
                values.pop(key, None)
            else:
                values = merged(values, {key: value})
        return choices, values

    def _with_defaults(self, group: str, node: Mapping[str, Any]) -> Settings:
        """A stored node, with the keys that its class has gained since or that it left out."""
        siblings = (
            read_yaml(file) for file in sorted((self.folders[0] / _BORROWED_OPTIONS.get(group, group)).glob("*.yaml"))
        )
        same_class: list[Settings] = [other for other in siblings if other.get("_target_") == node["_target_"]]
        return min(same_class or [{}], key=len) | dict(node)

    def _hydra(self, choices: Mapping[str, str], values: Settings, words: list[str]) -> Settings:
        search_path = [f"file://{folder}" for folder in self.folders[1:]]
        job = {"defaults": [self.name, "_self_"], "hydra": {"searchpath": search_path}, **values}
        try:
            ConfigStore.instance().store("_job", job)
            for group in _BORROWED_OPTIONS:
                if choices.get(group, "_stored") != "_stored":
                    ConfigStore.instance().store("_borrowed", self.option(group, choices[group]), group=group)
                    choices = {**choices, group: "_borrowed"}
            with initialize_config_dir(str(self.folders[0]), version_base="1.3"):
                config = compose("_job", [f"{group}={name}" for group, name in choices.items()] + words)
            return dict(_as_dict(OmegaConf.to_container(config, resolve=True, throw_on_missing=True)))
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise InputError(" ".join(str(error).splitlines()[:2])) from None


def read_yaml(path: Path) -> Settings:
    text = read_text(path, 16 * 2**20)
    try:
        content = OmegaConf.to_container(OmegaConf.create(text))  # unlike YAML 1.1, it reads 1e-3 as a number
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold settings as 'key: value' lines.")
    return {str(key): value for key, value in content.items()}


def as_yaml(settings: Mapping[str, Any]) -> str:
    return yaml.safe_dump(copy.deepcopy(dict(settings)), sort_keys=False, default_flow_style=None, allow_unicode=True)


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
    return {key: f"{key}={_brief(new.get(key))} (was {_brief(old.get(key))})" for key in changed}


def require_known(keys: Iterable[str], known: Mapping[str, Any], prefix: str = "") -> None:
    names = [*flatten(known, prefix), *(prefix + section for section in known)]
    for key in keys:
        if key in names or (not prefix and key.startswith(OPEN_SECTIONS) and key.split(".")[0] in known):
            continue
        same_leaf = [name for name in names if name.endswith("." + key.split(".")[-1])]
        close = same_leaf or difflib.get_close_matches(key, names, n=1, cutoff=0.6)
        cure = f"Did you mean {close[0]}?" if close else "Add --cfg to list them."
        if (section := key.split(".")[0]) in _SWITCHES and not known.get(section, True):
            cure = f"Add {section}={_SWITCHES[section]} first."
        raise InputError(f"{key} is not a setting. {cure}")


def _chosen_by_defaults(entries: object) -> Settings:
    """The options that a Hydra ``defaults:`` list chooses, such as ``- override /receiver: ep``."""
    if not isinstance(entries, list) or not all(entry == "_self_" or isinstance(entry, dict) for entry in entries):
        raise InputError(f"defaults: {entries} is not allowed: list options of groups, as '- receiver: ep'.")
    pairs = (pair for entry in entries for pair in _as_dict(entry).items())
    return {str(group).removeprefix("override ").lstrip("/"): option for group, option in pairs}


def _brief(value: object) -> str:
    text = str(value)
    return text if len(text) <= 60 else text[:59] + "…"


def _as_dict(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}

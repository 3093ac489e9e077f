"""Settings that arrive inside a file. They are data: they may name no code that the user has not named."""

import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import ftnwaft
from ftnwaft.errors import InputError

_REVISED_RECEIVERS = ("ftnwaft.Ep", "ftnwaft.PaIcMlmp", "ftnwaft.Mp")
_REVISED_UNKNOWNS = ("ftnwaft.EstimatedCsi", "ftnwaft.LearnedAmplifier")


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A stored run's settings, where those that it lacks keep the behaviour that it was started with."""
    result = dict(settings)
    if "csi" in settings:
        result["csi"] = _upgraded_csi(settings["csi"])
    if "receiver_amplifier" in settings:
        result["receiver_amplifier"] = _with_first_revision(settings["receiver_amplifier"])
    if _target(settings.get("code")) == "ftnwaft.LdpcCode":
        result["code"] = {"decoder": "sionna"} | settings["code"]
    if isinstance(training := settings.get("training"), dict) and "cases" in training:
        result["training"] = training | {"cases": _with_first_revision(training["cases"])}
    revision = 1 if _meets_second_revision(settings) else 2
    if "receiver" in settings:
        result["receiver"] = _revised(settings["receiver"], revision)
    if isinstance(options := settings.get("options"), dict):
        result["options"] = {name: _revised(node, revision) for name, node in options.items()}
    return result


def _upgraded_csi(node: Any) -> Any:
    return {"estimator": "dense", "revision": 1} | node if node and isinstance(node, dict) else node


def _with_first_revision(value: Any) -> Any:
    """In each section for an estimated channel or a learned amplifier, however deep in a run's choices."""
    if isinstance(value, list):
        return [_with_first_revision(one) for one in value]
    if not isinstance(value, dict):
        return value
    inner = {name: _with_first_revision(one) for name, one in value.items()}
    return {"revision": 1} | inner if _target(value) in _REVISED_UNKNOWNS else inner


def _revised(node: Any, revision: int) -> Any:
    return {**node, "revision": node.get("revision", revision)} if _target(node) in _REVISED_RECEIVERS else node


def _target(node: Any) -> object:
    return node.get("_target_") if isinstance(node, dict) else None


def _meets_second_revision(value: Any) -> bool:
    """Whether the revisions may differ on a run: only off the WAFT's own chirp rate, or in passes with a decoder."""
    if isinstance(value, list):
        return any(map(_meets_second_revision, value))
    if not isinstance(value, dict):
        return False
    iterates = _target(value) == "ftnwaft.LdpcCode" and value.get("iterations", 1) != 1
    own = iterates or bool(value.get("modulator")) or value.get("beta") is not None
    return own or any(map(_meets_second_revision, value.values()))


def named_classes(value: object) -> list[str]:
    """Those outside ftnwaft, anywhere in ``value``. If the user has just named them, a stored run may name them too."""
    if isinstance(value, Mapping):
        own = [item for key, item in value.items() if key == "_target_" and item not in (None, *_own_classes())]
        return list(dict.fromkeys([*own, *named_classes(list(value.values()))]))
    return [name for item in value for name in named_classes(item)] if isinstance(value, list | tuple) else []


def _own_classes() -> list[str]:
    return [f"ftnwaft.{name}" for name in dir(ftnwaft)]


def trust_flags(settings: Mapping[str, Any]) -> str:
    """What a command needs at its end to open a run with these settings."""
    return "".join(f" --trust {shlex.quote(name)}" for name in named_classes(settings))


def require_harmless(path: Path, value: object, trust: Collection[str] = ()) -> None:
    """Refuse foreign ``_target_`` classes and config interpolations anywhere in ``value``."""
    if isinstance(value, Mapping):
        for target in (item for key, item in value.items() if str(key).rpartition(".")[2] == "_target_"):
            if target is not None and target not in [*_own_classes(), *trust]:
                raise InputError(
                    f"{path} names the class {target}, which is not part of ftnwaft. "
                    f"If you trust that code, add: --trust {target}"
                )
        # A path is whatever its owner named it. Stored settings are escaped before Hydra sees them.
        value = [item for key, item in value.items() if not (key == "path" and isinstance(item, str))]
    if isinstance(value, list | tuple):
        for item in value:
            require_harmless(path, item, trust)
    elif isinstance(value, str) and "${" in value:
        raise InputError(f"{path} holds the interpolation {value!r}; stored settings must be plain values.")

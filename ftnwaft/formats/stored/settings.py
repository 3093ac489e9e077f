"""Settings that arrive inside a file. They are data: they may name no code that the user has not named."""

import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import ftnwaft
from ftnwaft.errors import InputError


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

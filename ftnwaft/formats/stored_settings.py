"""Settings that arrive inside a file. They are data: they may name no code that the user has not named."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import ftnwaft
from ftnwaft.errors import InputError

LINK_SECTIONS = ("link", "modulator", "amplifier", "receiver_amplifier", "channel", "code", "csi", "snr_reference")
"""The settings that describe the frames on the air."""


def link_sections(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in LINK_SECTIONS if name in settings}


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A stored run's settings, where those that it lacks keep the behaviour that it was started with."""
    csi = settings.get("csi")
    return {**settings, "csi": {"estimator": "dense"} | csi} if csi and isinstance(csi, dict) else {**settings}


def require_harmless(path: Path, value: object, trust: Collection[str] = ()) -> None:
    """Refuse foreign ``_target_`` classes and config interpolations anywhere in ``value``."""
    if isinstance(value, Mapping):
        target = value.get("_target_")
        own = [f"ftnwaft.{name}" for name in dir(ftnwaft)]
        if target is not None and target not in [*own, *trust]:
            raise InputError(
                f"{path} names the class {target}, which is not part of ftnwaft. "
                f"If you trust that code, add: --trust {target}"
            )
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            require_harmless(path, item, trust)
    elif isinstance(value, str) and "${" in value:
        raise InputError(f"{path} holds the interpolation {value!r}; stored settings must be plain values.")

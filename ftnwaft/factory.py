"""Builds links and receivers from plain settings, as configs and checkpoints hold them."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any, TypeVar

import torch

from ftnwaft.amplifiers.base import Amplifier
from ftnwaft.channels.models import ChannelModel
from ftnwaft.errors import InputError
from ftnwaft.limits import checked
from ftnwaft.link import Link
from ftnwaft.receivers.base import Receiver

T = TypeVar("T")


def build_link(settings: Mapping[str, Any], **changes: Any) -> Link:
    """The link that ``settings`` describe, with ``changes`` to its ``link`` section."""
    link = Link(
        **{**settings["link"], **changes},
        amplifier=instantiate(settings["amplifier"], Amplifier),
        channel=instantiate(settings["channel"], ChannelModel),
        snr_reference=settings["snr_reference"],
    )
    return link.to(real_dtype(settings))


def build_receiver(node: Mapping[str, Any], link: Link) -> Receiver:
    return instantiate(node, Receiver, link).to(link.device, link.dtype.to_real())


def real_dtype(settings: Mapping[str, Any]) -> torch.dtype:
    double = checked("precision", settings.get("precision", "float32")) == "float64"
    return torch.float64 if double else torch.float32


def instantiate(node: Mapping[str, Any], base: type[T], *first: object) -> T:
    """Call the class that ``node["_target_"]`` names, with the node's other entries as arguments."""
    arguments = dict(node)
    target = arguments.pop("_target_", None)
    try:
        found = pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"_target_={target} cannot be imported ({error}). Is it on PYTHONPATH?") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"_target_={target} must be a subclass of ftnwaft.{base.__name__}.")
    try:
        inspect.signature(found).bind(*first, **arguments)
    except TypeError as error:
        raise InputError(f"The settings of {target} do not fit it: {error}.") from None
    return found(*first, **arguments)

"""Sionna, loaded only where a standard channel or a code needs it."""

from importlib import import_module
from types import ModuleType

import torch


def import_sionna(name: str) -> ModuleType:
    """``sionna.phy.NAME``. Its first import reseeds torch's global generators, which is undone here.

    Callers name the precision and device of each block, so Sionna's global ones have no effect.
    """
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        return import_module(f"sionna.phy.{name}")

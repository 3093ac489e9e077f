"""The links that a training takes in turn. One with ranges or choices in its settings is drawn anew every time."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ftnwaft.errors import InputError
from ftnwaft.factory import build_link
from ftnwaft.link.link import Link
from ftnwaft.numerics.randomness import uniform
from ftnwaft.schema.draws import drawn, holds_draws
from ftnwaft.schema.link_groups import CASE_SECTIONS

_ATTEMPTS = 200
_CALIBRATION_SYMBOLS = 2**14  # for a link that serves one batch; more would take longer than its step
_WAFT_ONLY = ("alpha", "beta")


@dataclass(frozen=True)
class TrainingLink:
    link: Link
    snr_db: tuple[float, float]  # the range that its frames are drawn from
    changes: Mapping[str, Any]  # to the run's settings


class TrainingCase:
    """One entry of ``training.cases`` in the ``settings`` of a run."""

    def __init__(self, settings: Mapping[str, Any], case: Mapping[str, Any]) -> None:
        self.settings = settings
        self.case = dict(case)
        self.fixed = None if holds_draws(self.case) else self._build(self.case)

    def draw(self, generator: torch.Generator) -> TrainingLink:
        """Settings that do not go together, such as a delay beyond the frame, are drawn again."""
        if self.fixed:
            return self.fixed
        for _ in range(_ATTEMPTS):
            changes = drawn(self.case, lambda: float(uniform((), generator)))
            if changes.get("modulator", self.settings["modulator"]):
                changes = {name: value for name, value in changes.items() if name not in _WAFT_ONLY}
            try:
                with warnings.catch_warnings(action="ignore"):  # each draw would bring another
                    found = self._build(changes)
            except InputError as error:
                cause = error
                continue
            found.link.calibration_symbols = _CALIBRATION_SYMBOLS
            found.link.gives_warnings = False
            return found
        raise InputError(f"None of {_ATTEMPTS} links drawn from one of training.cases can be built. {cause}")

    def _build(self, changes: Mapping[str, Any]) -> TrainingLink:
        sections = {name: node for name, node in changes.items() if name in CASE_SECTIONS}
        link = {name: value for name, value in changes.items() if name not in (*CASE_SECTIONS, "snr_db")}
        snr_db = changes.get("snr_db", self.settings["training"]["snr_db"])
        return TrainingLink(build_link({**self.settings, **sections}, **link), (min(snr_db), max(snr_db)), changes)


def in_words(changes: Mapping[str, Any]) -> str:
    """A link's settings in brief.

    >>> in_words({"xi": 0.8123, "modulator": {"_target_": "ftnwaft.Ofdm", "symbols": 2}, "snr_db": [9, 30]})
    'xi=0.812 modulator=Ofdm(symbols=2) snr_db=[9, 30]'
    """

    def brief(value: Any) -> str:
        if not isinstance(value, dict):
            return f"{value:.3g}" if isinstance(value, float) else str(value)
        plain = {key: one for key, one in value.items() if key != "_target_" and isinstance(one, int | float | str)}
        return str(value["_target_"]).split(".")[-1] + (f"({in_words(plain)})" if plain else "")

    return " ".join(f"{name}={brief(value)}" for name, value in changes.items() if value not in ({}, None))

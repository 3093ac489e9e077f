"""Learning the WAFT order, the back-off and the pilot's share together with the receiver."""

import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import nn

from ftnwaft.errors import InputError
from ftnwaft.evaluation.back_off import IBO_RANGE, least_ibo
from ftnwaft.link.amplifiers.analytic import LinearAmplifier
from ftnwaft.link.link import Link
from ftnwaft.link.waveform.waft import Waft
from ftnwaft.numerics.tensors import as_number

# One unit of a parameter moves each setting by this much, so that one learning rate suits all.
_UNITS = {"alpha": 0.25, "ibo_db": 3.0, "pilot_power": 0.08}
_PILOT_RANGE = (0.01, 0.6)
_ACLR_MARGIN_DB = 0.05  # for frames other than those that the limit is measured on


class LearnedWaveform(nn.Module):
    """Sets ``alpha``, ``ibo_db`` and ``pilot_power`` of a link from parameters.

    The ACLR limit holds at every step, not through a penalty: the back-off is raised to the least that meets
    it, and that least back-off is differentiated implicitly, so the gradient of α includes the back-off that a
    lower PAPR saves.
    """

    def __init__(self, link: Link, learn: Sequence[str], min_aclr_db: float | None, aclr_method: str) -> None:
        super().__init__()
        if min_aclr_db is not None and "ibo_db" not in learn:
            raise InputError("waveform.min_aclr_db is met through the back-off: add ibo_db to waveform.learn.")
        if "ibo_db" in learn and isinstance(link.amplifier, LinearAmplifier):
            warnings.warn("A linear amplifier never saturates, so a learned ibo_db only adds power.", stacklevel=1)
        if "pilot_power" in learn and link.csi is None:
            raise InputError("waveform.learn=[pilot_power] needs csi=estimated: a known channel needs no pilot.")
        if "alpha" in learn and not isinstance(link.modulator.unwrapped, Waft):
            raise InputError("waveform.learn=[alpha] needs modulator=waft.")
        self.link = link
        self.min_aclr_db = min_aclr_db
        self._waft = link.modulator.unwrapped
        self.aclr_method = aclr_method
        self.start = {name: as_number(getattr(self._owner(name), name)) for name in learn}
        self.offsets = nn.ParameterDict({name: torch.zeros(()) for name in learn})
        self.kept: dict[str, float] = {}  # learned by an earlier training, and not by this one
        self.fix()

    @torch.no_grad()
    def start_from(self, values: Mapping[str, float]) -> None:
        for name in values.keys() & self.offsets.keys():
            self.offsets[name].fill_((values[name] - self.start[name]) / _UNITS[name])
        self.kept = {name: value for name, value in values.items() if name not in self.offsets}
        self.fix()

    def apply_to_link(self) -> None:
        """Give the link the present values, with their gradients."""
        values = {name: self.start[name] + _UNITS[name] * offset.double() for name, offset in self.offsets.items()}
        if "alpha" in values:
            self._waft.alpha = values["alpha"].clamp(-4, 4)
        if "pilot_power" in values:
            self.link.pilot_power = values["pilot_power"].clamp(*_PILOT_RANGE)
        if "ibo_db" in values:
            ibo_db = values["ibo_db"].clamp(*IBO_RANGE)
            if self.min_aclr_db is not None:
                least = least_ibo(
                    self.link, self.min_aclr_db, "waveform.min_aclr_db", self.aclr_method, _ACLR_MARGIN_DB
                )
                ibo_db = ibo_db.maximum(least)
            self.link.ibo_db = ibo_db

    @torch.no_grad()
    def fix(self) -> dict[str, float]:
        """Give the link the present values as plain numbers, and return those that are learned."""
        self.apply_to_link()
        values = self.kept | {name: as_number(getattr(self._owner(name), name)) for name in self.offsets}
        for name, value in values.items():
            setattr(self._owner(name), name, value)
        return values

    def _owner(self, name: str) -> nn.Module:
        return self._waft if name == "alpha" else self.link

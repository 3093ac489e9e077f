"""Learning the WAFT order and the back-off together with the receiver."""

from collections.abc import Sequence

import torch
from scipy.optimize import brentq
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.evaluation.emissions import aclr_db
from ftnwaft.link import Link
from ftnwaft.tensors import as_number

# One unit of a parameter moves each setting by this much, so that one learning rate suits all.
_UNITS = {"alpha": 0.25, "ibo_db": 3.0}
_IBO_RANGE = (-20.0, 40.0)
_ACLR_MARGIN_DB = 0.05  # for frames other than those that the limit is measured on


class LearnedWaveform(nn.Module):
    """Sets ``alpha`` and ``ibo_db`` of a link from parameters.

    The ACLR limit holds at every step, not through a penalty: the back-off is raised to the least that meets
    it, and that least back-off is differentiated implicitly, so α feels what a lower PAPR is worth.
    """

    def __init__(self, link: Link, learn: Sequence[str], min_aclr_db: float | None) -> None:
        super().__init__()
        if min_aclr_db is not None and "ibo_db" not in learn:
            raise InputError("waveform.min_aclr_db is met through the back-off: add ibo_db to waveform.learn.")
        self.link, self.min_aclr_db = link, min_aclr_db
        self.start = {"alpha": as_number(link.waft.alpha), "ibo_db": as_number(link.ibo_db)}
        self.offsets = nn.ParameterDict({name: torch.zeros(()) for name in learn})
        self.fix()

    def apply_to_link(self) -> None:
        """Give the link the present values, with their gradients."""
        values = {name: self.start[name] + _UNITS[name] * offset.double() for name, offset in self.offsets.items()}
        if "alpha" in values:
            self.link.waft.alpha = values["alpha"].clamp(-4, 4)
        if "ibo_db" in values:
            wanted = values["ibo_db"].clamp(*_IBO_RANGE)
            self.link.ibo_db = wanted if self.min_aclr_db is None else wanted.maximum(self._least_ibo(self.min_aclr_db))

    @torch.no_grad()
    def fix(self) -> dict[str, float]:
        """Give the link the present values as plain numbers, and return those that are learned."""
        self.apply_to_link()
        self.link.waft.alpha, self.link.ibo_db = as_number(self.link.waft.alpha), as_number(self.link.ibo_db)
        values = {"alpha": self.link.waft.alpha, "ibo_db": self.link.ibo_db}
        return {name: values[name] for name in self.offsets}

    def _least_ibo(self, limit: float) -> Tensor:
        link, waveform = self.link, self.link.calibration_waveform()

        def margin(ibo_db: float) -> Tensor:
            drive = link.amplifier.reference_input() * 10 ** (-ibo_db / 20)
            return aclr_db(link, link.amplifier(drive * waveform)).double() - limit - _ACLR_MARGIN_DB

        with torch.no_grad():
            lowest, highest = _IBO_RANGE
            if (best := float(margin(highest))) < 0:
                raise InputError(
                    f"waveform.min_aclr_db={limit} cannot be met: the pulse alone allows {best + limit:.1f} dB. "
                    "Lower it, or raise link.span."
                )
            if margin(lowest) >= 0:
                return waveform.new_tensor(lowest, dtype=torch.float64)
            root = float(brentq(lambda ibo_db: float(margin(ibo_db)), lowest, highest, xtol=1e-3))
            slope = (margin(root + 0.1) - margin(root - 0.1)).clamp_min(1e-3) / 0.2
        at_root = margin(root)
        return root - (at_root - at_root.detach()) / slope

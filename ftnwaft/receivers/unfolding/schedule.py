"""The values that each layer runs with: fixed, learned for the layer, or set for each frame."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.receivers.model.tuning import ESTIMATION
from ftnwaft.receivers.unfolding.controller import Controller
from ftnwaft.receivers.unfolding.gradient_limit import with_limited_gradient

MIDDLE_VARIANCE = 0.05  # at which the slopes shift nothing. Checkpoints fix it
VARIANCE_FLOOR = 1e-3  # below which all frames look alike to them
_BEFORE_THE_STEP = ("residual", "prior", "equalised", "ridge", "surplus", "rebuilding", *ESTIMATION)


class PerLayer(nn.Module):
    """One value for each layer, from 0 to ``ceiling``.

    The value is ceiling·sigmoid(logit(start/ceiling) + offset). Offsets start at 0 and are parameters
    only where ``learned``, so an untrained receiver equals the fixed one in any precision. As an attribute of an
    `UnrolledReceiver` it joins that one's `layer_schedule`, and TensorBoard shows it by the attribute's name.

    Args:
        layers: How many, 1 to 200.
        start: The value before training, from 0 to the ceiling.
        ceiling: The most that training may choose, above 0.
        learned: Whether training may change it.
    """

    offset: Tensor

    def __init__(self, layers: int, start: float, ceiling: float, learned: bool = True) -> None:
        super().__init__()
        if not (ceiling > 0 and 0 <= start <= ceiling):
            raise InputError(f"A per-layer value starts between 0 and its ceiling of {ceiling}, not at {start}.")
        self.ceiling = ceiling
        self.learned = learned
        # At either end of its range a sigmoid has no slope to learn from.
        self.fraction = min(max(start / ceiling, 0.001), 0.999) if learned else start / ceiling
        if learned:
            self.offset = nn.Parameter(torch.zeros(layers))
        else:
            self.register_buffer("offset", torch.zeros(layers), persistent=False)

    @property
    def start(self) -> float:
        """The value before training."""
        return self.ceiling * self.fraction

    def logits(self) -> Tensor:
        offset = self.offset.double()
        return torch.full_like(offset, self.fraction).logit() + offset

    def values(self) -> Tensor:
        """``[layers]``, in float64."""
        return self.ceiling * torch.sigmoid(self.logits())


class Slopes(nn.Module):
    """``adaptation``: a controller without memory, which sees only the symbols' posterior variance."""

    def __init__(self, layers: int, values: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(layers, values))


def progress(variance: Tensor) -> Tensor:
    """What the slopes multiply."""
    return ((variance.detach().mean(-1, keepdim=True) + VARIANCE_FLOOR) / MIDDLE_VARIANCE).log() / 2


class Schedule:
    """The values of one run through the layers. Slopes and a controller shift their logits, frame by frame.

    `UnrolledReceiver.layer_schedule` makes one.

    Args:
        parts: Each `PerLayer` by its name.
        slopes: Those of `learn=[adaptation]`, or None.
        controller: A `Controller` for as many values as there are parts, or None.
        gradient_limit: The largest gradient that one frame may give a value. None is no limit.
        range_factors: What stretches each part's range, by its name.
    """

    def __init__(
        self,
        parts: Mapping[str, PerLayer],
        slopes: Slopes | None,
        controller: Controller | None,
        gradient_limit: float | None = None,
        range_factors: Mapping[str, float] | None = None,
    ) -> None:
        if controller is not None and (steered := controller.write.shape[1]) != len(parts):
            raise InputError(
                f"The controller sets {steered} values, but the receiver has {len(parts)}: {', '.join(parts)}."
            )
        self.range_factors = range_factors or {}
        ceilings = [part.ceiling * self.range_factors.get(name, 1) for name, part in parts.items()]
        self.parts = parts
        self.slopes = slopes
        self.controller = controller
        self.gradient_limit = gradient_limit
        self.logits = torch.stack([part.logits() for part in parts.values()], 1)
        self.ceilings = torch.stack([self.logits.new_full((), ceiling) for ceiling in ceilings])
        self.fixed = self.ceilings * self.logits.sigmoid()
        self.ahead: dict[str, Tensor] = {}
        self.adapted: Tensor | None = None
        self.steered: Tensor | None = None
        self.memory: Tensor | None = None

    def at(self, layer: int) -> Self:
        """Go on to this layer. It takes its own rows here, so that one compiled layer can serve for all.

        Args:
            layer: Its number, from 0.
        """
        self.own_logits = self.logits[layer]
        self.own_values = self.fixed[layer]
        self.own_slopes = None if self.slopes is None else self.slopes.offset[layer]
        self.own_offset = None if self.controller is None else self.controller.offset[layer]
        return self

    def values(self, variance: Tensor) -> dict[str, Tensor]:
        """Each value as one number, or as ``[B, 1]`` for frames whose symbols have this posterior ``variance``."""
        self.adapted = None if self.own_slopes is None else self.own_slopes.to(variance.dtype) * progress(variance)
        self.ahead = self._shifted()
        return self.ahead

    def steer(self, evidence: Tensor) -> dict[str, Tensor]:
        """The layer's values again, now that the controller has seen its step.

        Those that went into the step are spent. The controller's choice for them holds in the next layer.

        Args:
            evidence: What `controller_evidence` gives, `[B, 12]`.
        """
        if self.controller is None:
            raise InputError("steer needs a Controller as the receiver's attribute control.")
        self.steered, self.memory = self.controller(self.own_offset, evidence, self.memory)
        return self._shifted() | {name: self.ahead[name] for name in _BEFORE_THE_STEP if name in self.ahead}

    def unshifted(self) -> dict[str, Tensor]:
        """The layer's own values, the same for all frames."""
        values = with_limited_gradient(self.own_values, self.gradient_limit)
        return dict(zip(self.parts, values.unbind(), strict=True))

    def _shifted(self) -> dict[str, Tensor]:
        shifts = [shift for shift in (self.adapted, self.steered) if shift is not None]
        if not shifts:
            return self.unshifted()
        logits = with_limited_gradient(sum(shifts, self.own_logits.to(shifts[0].dtype)), self.gradient_limit)
        return dict(zip(self.parts, (self.ceilings.to(logits.dtype) * logits.sigmoid()).split(1, -1), strict=True))

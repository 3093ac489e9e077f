"""What iterative detectors share: layers, and per-layer values that are fixed or learned."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from ftnwaft.errors import InputError
from ftnwaft.receivers.model.messages import LayerOutput
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.tuning import ESTIMATION
from ftnwaft.receivers.unfolding.controller import Controller
from ftnwaft.receivers.unfolding.schedule import PerLayer, Schedule, Slopes
from ftnwaft.schema.limits import ListOf, OneOf, checked, require


class Unrolled(nn.Module):
    calibrated = False
    """Whether its LLRs can be true probabilities, which training then insists on, and bits are then their signs."""

    def __init__(self, layers: int, learn: Sequence[str] = (), learnable: Sequence[str] = ()) -> None:
        super().__init__()
        self.layers = checked("receiver.layers", layers)
        self.learn = tuple(require("receiver.learn", learn, ListOf(OneOf(*learnable), shortest=0)))
        self.adaptation: Slopes | None = None
        self.control: Controller | None = None
        self.frame_gradient_limit: float | None = None
        self.compiled_layer: Callable[..., Any] | None = None

    def iterate(self, observation: Observation) -> Iterator[LayerOutput]:
        """Yield a `LayerOutput` for each layer."""
        raise InputError(f"{type(self).__name__} needs a method iterate(self, observation).")

    def per_layer_parts(self) -> dict[str, PerLayer]:
        return {name: part for name, part in self.named_children() if isinstance(part, PerLayer)}

    def compile_layers(self, **options: Any) -> None:
        """Run every layer after the first through one ``torch.compile`` of it, with these options."""
        if not self.can_compile():
            raise InputError(f"compile=true serves pa_ic_mlmp, mp and ep, not {type(self).__name__}.")
        self.compiled_layer = torch.compile(self._layer_function(), **{"dynamic": False, **options})

    def can_compile(self) -> bool:
        return hasattr(type(self), "_layer")

    def run_layer(self, layer: int, *arguments: Any) -> Any:
        """The first layer starts from other shapes, and fills the observation's tables."""
        run = self.compiled_layer if layer and self.compiled_layer else self._layer_function()
        return run(self, *arguments)

    def _layer_function(self) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(type(self), "_layer" if self.control is None else "_controlled_layer")
        return function

    def per_layer_value(self, name: str, start: float, ceiling: float) -> PerLayer:
        """A controller works about each layer's own value, so with one they are all learned."""
        return PerLayer(self.layers, start, ceiling, learned=name in self.learn or "control" in self.learn)

    def require_controller(self, part: str) -> None:
        if "control" not in self.learn:
            raise InputError(f"receiver.learn=[{part}] needs a controller to set its values: add control to the list.")

    def add_steering(self, sees_link: bool = False, estimation: Mapping[str, float] | None = None) -> None:
        """For the per-layer values made so far, and the estimator's where they are learned, with any other starts."""
        for name, (start, ceiling) in ESTIMATION.items() if "estimation" in self.learn else ():
            self.add_module(name, PerLayer(self.layers, (estimation or {}).get(name, start), ceiling, learned=True))
        size = self.layers, len(self.per_layer_parts())
        self.adaptation = Slopes(*size) if "adaptation" in self.learn else None
        self.control = Controller(*size, sees_link) if "control" in self.learn else None

    def layer_schedule(self, observation: Observation) -> Schedule:
        """The values for one run through the layers: those of every `PerLayer`, shifted by any `control`."""
        return self.schedule_with(observation.range_factors)

    def schedule_with(self, range_factors: Mapping[str, float]) -> Schedule:
        steering: dict[str, Any] = {**self.per_layer_parts(), **({"control": self.control} if self.control else {})}
        for name, part in steering.items():
            if len(part.offset) != self.layers:
                raise InputError(f"{name} was made for {len(part.offset)} layers, but the receiver has {self.layers}.")
        return Schedule(self.per_layer_parts(), self.adaptation, self.control, self.frame_gradient_limit, range_factors)

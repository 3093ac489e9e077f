"""What iterative receivers share: layers, and per-layer values that are fixed or learned."""

from collections import deque
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.limits import ListOf, OneOf, checked, require
from ftnwaft.link import Link
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.controller import Controller
from ftnwaft.receivers.messages import LayerOutput
from ftnwaft.receivers.observation import Observation
from ftnwaft.receivers.schedule import PerLayer, Schedule, Slopes
from ftnwaft.tensors import Scalar


class UnrolledReceiver(Receiver):
    """An iteration unrolled into layers, which ``ftnwaft train`` can train. Subclasses write ``iterate``."""

    calibrated = False
    """Whether its LLRs can be true probabilities, which training then insists on, and bits are then their signs."""

    def __init__(self, link: Link, layers: int, learn: Sequence[str], learnable: Sequence[str]) -> None:
        super().__init__(link)
        self.layers = checked("receiver.layers", layers)
        self.learn = tuple(require("receiver.learn", learn, ListOf(OneOf(*learnable), shortest=0)))
        self.adaptation: Slopes | None = None
        self.control: Controller | None = None

    def iterate(self, observation: Observation) -> Iterator[LayerOutput]:
        raise NotImplementedError

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        observation = Observation(self.link, received, channel, noise_variance)
        return self._detection(deque(self.iterate(observation), maxlen=1)[0])

    def by_layer(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> list[Detection]:
        """The detection after each layer."""
        observation = Observation(self.link, received, channel, noise_variance)
        return [self._detection(output) for output in self.iterate(observation)]

    def per_layer_parts(self) -> dict[str, PerLayer]:
        return {name: part for name, part in self.named_children() if isinstance(part, PerLayer)}

    def layer_values(self) -> dict[str, Tensor]:
        """Each per-layer value ``[layers]`` by its name, such as ``damping``."""
        return {name: part.values() for name, part in self.per_layer_parts().items()}

    def training_bytes(self) -> int:
        """Roughly what backpropagation keeps for one frame."""
        pulses = self.link.pulses
        diagonals = 2 * pulses.span + self.link.channel.max_delay + 2
        floats = 28 * diagonals + 16 * pulses.oversampling + 16 * len(self.link.constellation.odd_levels)
        floats += 8 * self.link.csi.unknowns(self.link.n) if self.link.csi else 0
        return floats * self.link.n * self.layers * self.link.dtype.itemsize // 2

    def _per_layer(self, name: str, start: float, ceiling: float) -> PerLayer:
        """A controller works about each layer's own value, so with one they are all learned."""
        return PerLayer(self.layers, start, ceiling, learned=name in self.learn or "control" in self.learn)

    def _add_steering(self) -> None:
        """For the per-layer values made so far."""
        size = self.layers, len(self.per_layer_parts())
        self.adaptation = Slopes(*size) if "adaptation" in self.learn else None
        self.control = Controller(*size) if "control" in self.learn else None

    def _schedule(self) -> Schedule:
        return Schedule(self.per_layer_parts(), self.adaptation, self.control)

    def _detection(self, output: LayerOutput) -> Detection:
        constellation = self.link.constellation
        llr = constellation.llr(*output.message, output.log_prior)
        # The sign of a true LLR errs less often than the point nearest to the mean.
        bits = (llr > 0).to(torch.uint8) if self.calibrated else constellation.decide(output.symbols)
        return Detection(output.symbols, bits, llr)

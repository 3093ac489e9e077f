"""What iterative receivers share: layers, and per-layer values that are fixed or learned."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.limits import ListOf, OneOf, checked, require
from ftnwaft.link import Link
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.observation import Observation
from ftnwaft.tensors import Scalar


class Gaussian(NamedTuple):
    """A message CN(mean, variance). The variance may be one a frame."""

    mean: Tensor
    variance: Tensor


class LayerOutput(NamedTuple):
    symbols: Tensor  # the soft means that decisions are taken from
    message: Gaussian  # the denoiser's input, which LLRs are taken from
    log_prior: Tensor | None = None  # what else the denoiser knew


class PerLayer(nn.Module):
    """One value for each layer, from 0 to ``ceiling``.

    The value is ceiling·sigmoid(logit(start/ceiling) + offset). Offsets start at 0 and are parameters
    only where ``learned``, so an untrained receiver equals the fixed one in any precision.
    """

    offset: Tensor

    def __init__(self, layers: int, start: float, ceiling: float, learned: bool) -> None:
        super().__init__()
        self.ceiling, self.learned = ceiling, learned
        # At either end of its range a sigmoid has no slope to learn from.
        self.fraction = min(max(start / ceiling, 0.001), 0.999) if learned else start / ceiling
        if learned:
            self.offset = nn.Parameter(torch.zeros(layers))
        else:
            self.register_buffer("offset", torch.zeros(layers), persistent=False)

    def values(self) -> Tensor:
        """``[layers]``, in float64."""
        offset = self.offset.double()
        return self.ceiling * torch.sigmoid(torch.full_like(offset, self.fraction).logit() + offset)


class UnrolledReceiver(Receiver):
    """An iteration unrolled into layers, which ``ftnwaft train`` can train. Subclasses write ``iterate``."""

    calibrated = False
    """Whether its LLRs can be true probabilities, which training then insists on."""

    def __init__(self, link: Link, layers: int, learn: Sequence[str], learnable: Sequence[str]) -> None:
        super().__init__(link)
        self.layers = checked("receiver.layers", layers)
        self.learn = tuple(require("receiver.learn", learn, ListOf(OneOf(*learnable), shortest=0)))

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
        return PerLayer(self.layers, start, ceiling, learned=name in self.learn)

    def _detection(self, output: LayerOutput) -> Detection:
        constellation = self.link.constellation
        llr = constellation.llr(*output.message, output.log_prior)
        return Detection(output.symbols, constellation.decide(output.symbols), llr)

"""Encoding on the checks themselves. Sionna's encoder gives the same codewords, but takes as long as the decoder."""

from collections import Counter

import torch
from torch import Tensor

from ftnwaft.link.coding.tanner_graph import CORE_LAYERS, TannerGraph
from ftnwaft.numerics.tensors import resident


class Encoder:
    """Each step is Z checks in which one column of parity bits is still unknown, and so is the sum of the others."""

    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph
        layers = graph.layers(torch.device("cpu"))
        # In the sum of the core layers, all parity columns but the first cancel.
        in_core = Counter(tuple(edge) for layer in layers[:CORE_LAYERS] for edge in layer.tolist())
        core_sum = [edge for edge, count in in_core.items() if count % 2]
        known = graph.fillers.stop
        self.steps: list[tuple[Tensor, Tensor]] = []
        for bits in (torch.tensor(core_sum, device="cpu"), *layers):
            unknown = bits[:, 0] >= known
            if unknown.any():
                self.steps.append((bits[unknown][0], bits[~unknown]))
                known += graph.lifting

    def __call__(self, information: Tensor) -> Tensor:
        """``[B, k]`` to interleaved codewords."""
        device = information.device
        bits = information.new_zeros(self.graph.bits, len(information), dtype=torch.uint8)  # a row moves as one
        bits[: self.graph.fillers.start] = information.T
        for found, others in self.steps:
            terms = bits.index_select(0, resident(others, device).flatten()).unflatten(0, others.shape)
            bits.index_copy_(0, resident(found, device), terms.sum(0, dtype=torch.uint8) & 1)
        return bits.index_select(0, self.graph.on(device).sent).T.contiguous()

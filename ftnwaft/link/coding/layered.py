"""Layered sum-product decoding [Layered]: each layer of checks starts from what those before it have just found.

It holds odds P(0)/P(1) in place of LLRs, which makes the exact rule free of exponentials and logarithms.
"""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ftnwaft.gpu.loading import has_kernels
from ftnwaft.link.coding.tanner_graph import TannerGraph

_LARGEST_LLR = 20.0  # at the output, as in Sionna's
_INPUT_LIMITS = (7.0, 15.0)
"""Of the LLRs, at code rates of 0 and 1. Layers spread a bit that is wrong and certain fast, so a check must be able to
overrule it. With overconfident LLRs a limit of 15 lost twice Sionna's frames at rate 0.25; one of 10 costs at 0.9."""
_LARGEST_ODDS = math.exp(50)  # times two messages, it still fits float32
_LARGEST_BIAS = 1 - 2**-22  # P(0) − P(1) of a check's message: an LLR of 16, and four steps of float32 below 1
_DECIDED_ODDS = 2.0  # a bit that was never sent starts at 1, and must not pass for a zero
_LIMITS = _LARGEST_ODDS, _LARGEST_BIAS, _DECIDED_ODDS
_FRAMES_FOR_A_THREAD = 8  # fewer are decoded before it has started


class LayeredDecoder:
    """A frame ends once all its checks hold, and its bits then count as certain."""

    def __init__(self, graph: TannerGraph) -> None:
        self.graph = graph
        rate = graph.fillers.start / len(graph.sent)
        self.largest_input = _INPUT_LIMITS[0] + rate * (_INPUT_LIMITS[1] - _INPUT_LIMITS[0])

    def information(self, llr: Tensor, steps: int) -> Tensor:
        return _as_llr(*self._decode(llr, steps), slice(self.graph.fillers.start))

    def codeword(self, llr: Tensor, steps: int) -> Tensor:
        return _as_llr(*self._decode(llr, steps), self.graph.on(llr.device).sent)

    def solved(self, llr: Tensor, steps: int) -> Tensor:
        return self._decode(llr, steps)[1]

    def _decode(self, llr: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The odds of all bits, and which frames are solved."""
        graph = self.graph
        limit = self.largest_input
        summed = llr.new_zeros(len(llr), graph.bits).index_add_(1, graph.on(llr.device).sent, llr.clamp(-limit, limit))
        odds = summed.clamp_(-limit, limit).neg_().exp_()
        odds[:, graph.fillers] = _LARGEST_ODDS
        if has_kernels(llr):
            return decode_on_gpu(graph, odds, steps)
        decode = decode_compiled if llr.is_cpu and _kernel() else decode_in_torch
        return decode(graph, odds, steps)


def _as_llr(odds: Tensor, solved: Tensor, bits: slice | Tensor) -> Tensor:
    llr = -odds[:, bits].log()
    return torch.where(solved[:, None], _LARGEST_LLR * llr.sign(), llr.clamp(-_LARGEST_LLR, _LARGEST_LLR))


def decode_in_torch(graph: TannerGraph, odds: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The definition, and the way where no kernel loads. It runs every step on every frame."""
    layers = graph.layers(odds.device)
    messages = [odds.new_ones(len(odds), *layer.shape) for layer in layers]
    result = odds
    odds = odds.clone()
    solved = odds.new_zeros(len(odds), dtype=torch.bool)
    for _ in range(steps):
        for number, layer in enumerate(layers):
            extrinsic = odds[:, layer] / messages[number]
            posterior = (extrinsic * _check_messages(extrinsic)).clamp(1 / _LARGEST_ODDS, _LARGEST_ODDS)
            # As much as was added, or the next step would take more out of a clipped bit than it holds.
            messages[number] = posterior / extrinsic
            odds.index_copy_(1, layer.flatten(), posterior.flatten(1))
        result = torch.where(solved[:, None], result, odds)
        signs = (odds > _DECIDED_ODDS).to(odds.dtype) - (odds < 1 / _DECIDED_ODDS).to(odds.dtype)
        solved |= torch.cat([signs[:, layer].prod(1) for layer in layers], 1).amin(1) > 0
    return result, solved


def _check_messages(odds: Tensor) -> Tensor:
    """For ``[B, edges, Z]``. A parity's bias P(0) − P(1) is the product of its bits' biases."""
    bias = (odds - 1) / (odds + 1)
    ones = torch.ones_like(bias[:, :1])
    before = torch.cat([ones, bias[:, :-1]], 1).cumprod(1)
    after = torch.cat([ones, bias[:, 1:].flip(1)], 1).cumprod(1).flip(1)
    others = (before * after).clamp(-_LARGEST_BIAS, _LARGEST_BIAS)
    return (1 + others) / (1 - others)


def decode_on_gpu(graph: TannerGraph, odds: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """In place."""
    from ftnwaft.gpu.ldpc import decode_frames

    indices = graph.on(odds.device)
    return odds, decode_frames(indices.layer_starts, indices.edges, steps, _LIMITS, odds)


def decode_compiled(graph: TannerGraph, odds: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """In place, on torch's threads."""
    kernel = _kernel()
    assert kernel
    solved = torch.empty(len(odds), dtype=torch.bool)
    by_column = odds.unflatten(1, (-1, graph.lifting))
    threads = max(1, min(torch.get_num_threads(), len(odds) // _FRAMES_FOR_A_THREAD))

    def decode(part: Tensor, done: Tensor) -> None:
        kernel(graph.layer_starts, graph.columns, graph.shifts, steps, _LIMITS, part.numpy(), done.numpy())

    with ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,)) as pool:
        list(pool.map(decode, by_column.tensor_split(threads), solved.tensor_split(threads)))
    return odds, solved


@cache
def _kernel() -> Callable[..., Any] | None:
    try:
        from ftnwaft.link.coding.layered_kernel import decode_frames
    except (ImportError, OSError, RuntimeError) as error:
        warnings.warn(f"The compiled LDPC decoder cannot load ({error}); going on with plain torch.", stacklevel=2)
        return None
    return decode_frames

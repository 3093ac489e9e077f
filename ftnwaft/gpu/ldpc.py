"""``layered.decode_in_torch`` as one Triton kernel: a program for each frame, a thread for each check of a layer."""

import torch
import triton
import triton.language as tl
from torch import Tensor

_WARP = 32


def decode_frames(layer_starts: Tensor, bits: Tensor, steps: int, limits: tuple[float, ...], odds: Tensor) -> Tensor:
    """Which frames are solved. It changes ``odds`` in place. ``bits`` ``[edges, Z]`` are those of each edge."""
    edges, lifting = bits.shape
    messages = odds.new_ones(len(odds), edges, lifting)
    solved = odds.new_empty(len(odds), dtype=torch.int32)
    lanes = max(_WARP, 1 << (lifting - 1).bit_length())
    sizes = len(layer_starts) - 1, edges, lifting, odds.shape[1], steps
    with torch.cuda.device_of(odds):
        _decode[(len(odds),)](
            layer_starts, bits, odds, messages, solved, *sizes, *limits, lanes, num_warps=lanes // _WARP
        )
    return solved > 0


@triton.jit
def _bias(odds: tl.tensor) -> tl.tensor:
    return tl.div_rn(odds - 1, odds + 1)


@triton.jit(do_not_specialize=["layers", "edges", "lifting", "length", "steps"])
def _decode(
    layer_starts: tl.tensor,
    bits: tl.tensor,
    odds: tl.tensor,
    messages: tl.tensor,
    solved: tl.tensor,
    layers: tl.tensor,
    edges: tl.tensor,
    lifting: tl.tensor,
    length: tl.tensor,
    steps: tl.tensor,
    largest_odds: tl.tensor,
    largest_bias: tl.tensor,
    decided_odds: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    """Between a layer's sweeps, ``odds`` are extrinsic, and a message is the product of the biases before its edge."""
    frame = tl.program_id(0).to(tl.int64)
    check = tl.arange(0, lanes)
    real = check < lifting
    odds += frame * length
    messages += frame * edges * lifting
    least_sign = tl.zeros([], tl.float32)
    while (steps > 0) & (least_sign <= 0):
        for layer in range(layers):
            first = tl.load(layer_starts + layer)
            end = tl.load(layer_starts + layer + 1)
            product = tl.full([lanes], 1, tl.float32)
            for edge in range(first, end):
                message = messages + edge * lifting + check
                bit = odds + tl.load(bits + edge * lifting + check, real, 0)
                extrinsic = tl.div_rn(tl.load(bit, real, 1), tl.load(message, real, 1))
                tl.store(bit, extrinsic, real)
                tl.store(message, product, real)
                product *= _bias(extrinsic)
            product = tl.full([lanes], 1, tl.float32)
            for edge in range(end - 1, first - 1, -1):
                message = messages + edge * lifting + check
                bit = odds + tl.load(bits + edge * lifting + check, real, 0)
                extrinsic = tl.load(bit, real, 1)
                others = tl.clamp(tl.load(message, real, 1) * product, -largest_bias, largest_bias)
                posterior = tl.clamp(extrinsic * tl.div_rn(1 + others, 1 - others), 1 / largest_odds, largest_odds)
                tl.store(message, tl.div_rn(posterior, extrinsic), real)
                tl.store(bit, posterior, real)
                product *= _bias(extrinsic)
            tl.debug_barrier()  # the next layer's checks read what other threads have written
        least = tl.full([lanes], 1, tl.float32)
        for layer in range(layers):
            signs = tl.full([lanes], 1, tl.float32)
            for edge in range(tl.load(layer_starts + layer), tl.load(layer_starts + layer + 1)):
                found = tl.load(odds + tl.load(bits + edge * lifting + check, real, 0), real, largest_odds)
                signs *= (found > decided_odds).to(tl.float32) - (found * decided_odds < 1).to(tl.float32)
            least = tl.minimum(least, signs)
        tl.debug_barrier()
        least_sign = tl.min(least)
        steps -= 1
    tl.store(solved + frame, (least_sign > 0).to(tl.int32))

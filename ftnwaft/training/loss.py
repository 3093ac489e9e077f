"""What training minimises."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ftnwaft.link import Frames
from ftnwaft.receivers.base import Detection
from ftnwaft.tensors import power
from ftnwaft.waveform.constellation import Qam

_EARLIER_LAYERS_SHARE = 0.002


def detection_loss(layers: Sequence[Detection], frames: Frames, constellation: Qam) -> Tensor:
    """The last layer's loss, plus a little of the earlier ones', which keeps their gradients alive."""
    losses = torch.stack([_frame_losses(layer, frames, constellation) for layer in layers])
    per_frame = losses[-1] + _EARLIER_LAYERS_SHARE * losses[len(layers) // 2 :].mean(0)
    return (per_frame * frames.weights.to(per_frame.dtype)).mean()


def _frame_losses(detection: Detection, frames: Frames, constellation: Qam) -> Tensor:
    """Two terms, each about one for a wrong bit.

    Cross-entropy keeps the LLRs honest. The squared error of the soft symbols is what decisions depend on,
    and is the only way by which a gradient reaches the last damping.
    """
    bits = frames.bits.to(detection.llr.dtype)
    entropy = nn.functional.binary_cross_entropy_with_logits(detection.llr, bits, reduction="none")
    squared_error = power(detection.symbols - frames.symbols) / (2 * constellation.half_spacing) ** 2
    # The logarithm stops one overconfident frame from steering a whole step.
    return entropy.log1p().mean(-1) + squared_error.mean(-1) / constellation.bits_per_symbol

"""The call that all receivers share."""

import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.link import Link
from ftnwaft.tensors import Scalar


class Detection(NamedTuple):
    """A receiver's output for B frames."""

    symbols: Tensor  # [B, N], soft means
    bits: Tensor  # [B, N·log2 M], uint8
    llr: Tensor  # [B, N·log2 M], ln P(1)/P(0)


class Receiver(nn.Module):
    """A receiver for the frames of ``link``. Subclasses write ``forward``."""

    takes_prior = False
    """Whether ``forward`` takes prior LLRs ``[B, N·log2 M]`` as a fourth argument. Its LLRs then include them."""

    rare_failure_ber = 0.0
    """The BER of a frame on which it fails to converge over an ordinary channel, if it has such frames.

    Importance sampling draws few ordinary channels and can miss them all, so its upper limit allows for one.
    """

    def __init__(self, link: Link) -> None:
        super().__init__()
        self.link = link

    def forward(self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar) -> Detection:
        """Detect ``received`` ``[B, N]``, given its channel and σ² (one number, or ``[B]``)."""
        raise NotImplementedError

    def on(self, link: Link) -> Self:
        """This receiver for another link. The two share their parameters."""
        twin = copy.copy(self)
        twin._modules = {**self._modules, "link": link}
        return twin

    def own_weights(self) -> dict[str, Tensor]:
        """The state dict without the link's part."""
        return {name: value for name, value in self.state_dict().items() if not name.startswith("link.")}


def count_errors(detected: Tensor, sent: Tensor) -> Tensor:
    """Wrong bits in each frame, ``[B]``."""
    return torch.count_nonzero(detected != sent, dim=-1)

"""The 5G code with Sionna's decoder, which updates all checks at once in each step. It is the peer of ours."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

import ftnwaft as fw
from ftnwaft.link.coding.ldpc import CERTAIN, sionnas_encoder
from ftnwaft.numerics.sionna_import import import_sionna

_STEPS_BETWEEN_CHECKS = 5
_FRAMES_AT_ONCE = 32  # keeps the messages in a CPU's cache


class FloodingCode(fw.LdpcCode):
    @property
    def _decoder(self) -> Any:
        return _decoder_for(*self._size)


@cache
def _decoder_for(*size: int) -> "FloodingDecoder":
    return FloodingDecoder(sionnas_encoder(*size))


class FloodingDecoder:
    """For the CPU. A frame ends once all its bits are certain."""

    largest_input = CERTAIN

    def __init__(self, encoder: Any) -> None:
        self.encoder = encoder
        self._blocks: dict[tuple[bool, torch.device], Any] = {}

    def information(self, llr: Tensor, steps: int) -> Tensor:
        return self._decode(llr, steps, information=True)

    def codeword(self, llr: Tensor, steps: int) -> Tensor:
        return self._decode(llr, steps, information=False)

    def _decode(self, llr: Tensor, steps: int, information: bool) -> Tensor:
        block = self._block(information, llr.device)
        results = []
        for part in llr.split(_FRAMES_AT_ONCE):
            result = part.new_zeros(len(part), self.encoder.k if information else self.encoder.n)
            unsure = torch.arange(len(part))
            state = None
            for done in range(0, steps, _STEPS_BETWEEN_CHECKS):
                beliefs, state = block(part[unsure], num_iter=min(_STEPS_BETWEEN_CHECKS, steps - done), msg_v2c=state)
                result[unsure] = beliefs
                going = beliefs.abs().amin(-1) < CERTAIN
                unsure, state = unsure[going], state[going]
                if not len(unsure):
                    break
            results.append(result)
        return torch.cat(results)

    def _block(self, information: bool, device: torch.device) -> Any:
        if (information, device) not in self._blocks:
            outputs = {"hard_out": False, "return_infobits": information, "return_state": True}
            decoder = import_sionna("fec.ldpc").LDPC5GDecoder
            block = decoder(self.encoder, "boxplus", **outputs, precision="single", device=str(device))
            self._blocks[information, device] = block
        return self._blocks[information, device]

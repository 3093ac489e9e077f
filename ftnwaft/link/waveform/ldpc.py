"""The 5G LDPC code, through Sionna."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.limits import checked
from ftnwaft.sionna_import import import_sionna

_SHORTEST = 12
_LONGEST = 8448
_SAFE_RATE = 0.75  # the first information bits are never sent; above this, parity may not cover them
_STEPS_BETWEEN_CHECKS = 5
_FRAMES_AT_ONCE = 32  # keeps the decoder's messages in the cache
CERTAIN = 15.0


class LdpcCode(nn.Module):
    """One codeword of 3GPP TS 38.212 in each frame, with that standard's bit interleaver.

    Args:
        rate: Information bits over coded bits, 0.2 to 0.95.
        iterations: Passes of detector and decoder, 1 to 50.
        decoder_steps: The most steps of belief propagation in a pass, 1 to 1,000. A frame stops once all its bits are
            certain.
    """

    def __init__(self, rate: float = 0.5, iterations: int = 1, decoder_steps: int = 20) -> None:
        super().__init__()
        self.rate = checked("code.rate", rate)
        self.iterations = checked("code.iterations", iterations)
        self.decoder_steps = checked("code.decoder_steps", decoder_steps)
        self.length = self.information_bits = self.bits_per_symbol = 0
        self._blocks: dict[tuple[str, str], Any] = {}  # not submodules: they must stay out of state dicts

    def for_link(self, n: int, bits_per_symbol: int) -> Self:
        """This code, sized for a frame of ``n`` symbols.

        Args:
            bits_per_symbol: log₂M: 2, 4, 6 or 8.
        """
        sized = copy.copy(self)
        length = n * bits_per_symbol
        count = min(max(round(self.rate * length), -(-length // 5)), length * 95 // 100)
        sized.length = length
        sized.information_bits = count
        sized.bits_per_symbol = bits_per_symbol
        sized._blocks = {}
        problem = f"code.rate={self.rate} puts {count} information bits in {length} coded ones"
        if not _SHORTEST <= count <= _LONGEST:
            raise InputError(f"{problem}; the 5G code takes {_SHORTEST} to {_LONGEST}. Change link.n or the rate.")
        try:
            sized._block("encoder", torch.device("cpu"))
        except ValueError as error:
            raise InputError(f"{problem}, which the 5G code cannot do ({error}) Raise it, or lower link.n.") from None
        if self.rate > _SAFE_RATE and sized.decode(torch.full((1, length), -CERTAIN, device="cpu")).max() > -1:
            raise InputError(f"{problem}: too few parity bits to decode even without noise. Lower it, or raise link.n.")
        return sized

    def forward(self, bits: Tensor) -> Tensor:
        """Information bits ``[B, k]`` to interleaved codewords ``[B, N·log2 M]``."""
        codewords: Tensor = self._block("encoder", bits.device)(bits.float())
        return codewords.to(torch.uint8)

    def decode(self, llr: Tensor) -> Tensor:
        """The codewords' LLRs to those of the information bits ``[B, k]``."""
        return self._propagate_beliefs("information", llr)

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code adds to the codewords' LLRs, for the detector's next pass."""
        bounded = llr.clamp(-CERTAIN, CERTAIN)
        posterior = self._propagate_beliefs("codeword", bounded)
        # The decoder clips its output, so for a bit that is certain the difference would say too little.
        return torch.where(posterior.abs() > CERTAIN, posterior, posterior - bounded)

    @torch.no_grad()
    def _propagate_beliefs(self, output: str, llr: Tensor) -> Tensor:
        decoder = self._block(output, llr.device)
        results = []
        for part in llr.float().split(_FRAMES_AT_ONCE):
            result = part.new_zeros(len(part), self.information_bits if output == "information" else self.length)
            unsure = torch.arange(len(part), device=part.device)
            state = None
            for done in range(0, self.decoder_steps, _STEPS_BETWEEN_CHECKS):
                steps = min(_STEPS_BETWEEN_CHECKS, self.decoder_steps - done)
                beliefs, state = decoder(part[unsure], num_iter=steps, msg_v2c=state)
                result[unsure] = beliefs
                going = beliefs.abs().amin(-1) < CERTAIN
                unsure, state = unsure[going], state[going]
                if not len(unsure):
                    break
            results.append(result)
        return torch.cat(results).to(llr.dtype)

    def _block(self, name: str, device: torch.device) -> Any:
        """Sionna's encoder, or its decoder for the ``information`` bits or the whole ``codeword``."""
        key = (name, str(device))
        place = {"precision": "single", "device": str(device)}
        if key not in self._blocks:
            ldpc = import_sionna("fec.ldpc")
            if name == "encoder":
                with warnings.catch_warnings(action="ignore"):
                    block = ldpc.LDPC5GEncoder(self.information_bits, self.length, self.bits_per_symbol, **place)
            else:
                outputs = {"hard_out": False, "return_infobits": name == "information", "return_state": True}
                block = ldpc.LDPC5GDecoder(self._block("encoder", device), "boxplus", **outputs, **place)
            self._blocks[key] = block
        return self._blocks[key]

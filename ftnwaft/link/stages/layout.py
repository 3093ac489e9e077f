"""A frame with its guards, as it goes on the air."""

import torch
from torch import Tensor

from ftnwaft.link.stages.guard import Guard
from ftnwaft.link.waveform.modulator import Modulator


class Layout:
    """The modulator's blocks, each inside a guard, and silence up to a length that suits the FFT.

    Receivers model a frame with one cyclic guard as N periodic samples. They model any other on this longer signal,
    which they also take as periodic: what wraps around falls into a guard, where nothing is recorded.
    """

    def __init__(self, modulator: Modulator, guard: Guard, like: Tensor) -> None:
        device = like.device
        size = modulator.n // modulator.blocks
        within = torch.arange(-guard.prefix, size + guard.suffix, device=device)
        block = torch.arange(modulator.blocks, device=device)[:, None]
        self.n = modulator.n
        self.blocks = modulator.blocks
        self._within = slice(guard.prefix, guard.prefix + size)
        self.occupied = modulator.blocks * len(within)
        self.length = fast_fft_length(self.occupied)
        silence = (0, self.length - self.occupied)
        self.source = torch.nn.functional.pad((block * size + within % size).flatten(), silence)
        self.phases = torch.nn.functional.pad(modulator.continuation(within).repeat(modulator.blocks), silence).to(like)
        self.recorded = recorded_places(modulator, guard, device)
        """The places of the N samples that a receiver keeps."""
        self.recorded_on_cpu = recorded_places(modulator, guard, torch.device("cpu"))
        """The same, to be read without waiting for a GPU."""
        self.has_seam = modulator.blocks == 1 and not modulator.is_cyclic
        """Whether the guard is no plain copy, so that a DFT of the frame sees a jump where it wraps around."""

    def extend(self, samples: Tensor) -> Tensor:
        """``[..., N]`` to ``[..., length]``."""
        return samples.index_select(-1, self.source) * self.phases

    def collect(self, extended: Tensor, phased: bool = True) -> Tensor:
        """The adjoint of :meth:`extend`; for powers, without its phases."""
        copies = extended * (self.phases.conj() if phased else self.phases.abs())
        return copies.new_zeros(*copies.shape[:-1], self.n).index_add(-1, self.source, copies)

    def embed(self, recorded: Tensor) -> Tensor:
        """``[..., N]`` in its places, with zeros in the guards."""
        guards = self._within.start, self.occupied // self.blocks - self._within.stop
        blocks = torch.nn.functional.pad(torch.unflatten(recorded, -1, (self.blocks, -1)), guards)
        return torch.nn.functional.pad(blocks.flatten(-2), (0, self.length - self.occupied))

    def without_guards(self, embedded: Tensor) -> Tensor:
        """The inverse of :meth:`embed`. A slice is copied far faster than its samples are picked by index."""
        return torch.unflatten(embedded[..., : self.occupied], -1, (self.blocks, -1))[..., self._within].flatten(-2)


def recorded_places(modulator: Modulator, guard: Guard, device: torch.device) -> Tensor:
    sample = torch.arange(modulator.n, device=device)
    guards_before = sample // (modulator.n // modulator.blocks)
    return sample + guard.prefix + guards_before * (guard.prefix + guard.suffix)


def fast_fft_length(least: int) -> int:
    """The next length that is a power of two times a number up to 16."""
    step = 1 << max(0, least.bit_length() - 4)
    return -(-least // step) * step

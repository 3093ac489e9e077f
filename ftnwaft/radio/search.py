"""Finding the preamble in a recording, in time and frequency at once."""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ftnwaft.formats.iq import IqFile
from ftnwaft.tensors import power

# The share of a stretch's energy that the preamble must explain. Noise as wide as the signal passes it with a
# probability near exp(−25) at each time and frequency.
_THRESHOLD = 0.05
_STRETCHES = 4  # preamble lengths in one FFT; its bins are then a quarter of the preamble's resolution
_OFFSETS_AT_ONCE = 16


class Hit(NamedTuple):
    """The strongest path of the preamble."""

    sample: int
    frequency: float  # cycles a sample


def find_preamble(recording: IqFile, preamble: Tensor, max_frequency: float) -> Hit | None:
    """The first place where ``preamble`` shows, at any offset up to ``max_frequency`` cycles a sample."""
    length = len(preamble)
    size = int(next_fast_len(_STRETCHES * length) or 0)
    template = torch.fft.fft(preamble.cpu().to(torch.complex64) / preamble.norm().item(), size).conj()
    reach = 2 * math.ceil(max_frequency * size / 2)
    bins = torch.arange(-reach, reach + 1, 2)

    def correlate(start: int) -> tuple[Tensor, Tensor, Tensor]:
        """At each place from ``start`` on: the best match, its bin, and the energy that lies under the preamble."""
        stretch = torch.from_numpy(recording.read(start, size))
        stretch = (stretch / (stretch.abs().max() + 1e-300)).to(torch.complex64)
        by_bin = torch.fft.fft(stretch).repeat(3).unfold(0, size, 1)
        best, best_bin = torch.zeros(size - length), torch.zeros(size - length, dtype=torch.long)
        for group in bins.split(_OFFSETS_AT_ONCE):
            match, which = power(torch.fft.ifft(by_bin[size + group] * template)[:, : size - length]).max(0)
            best, best_bin = best.maximum(match), torch.where(match > best, group[which], best_bin)
        total = torch.nn.functional.pad(power(stretch).double().cumsum(0), (1, 0))
        return best, best_bin, (total[length:size] - total[: size - length]).clamp_min(1e-6 * total[-1])

    for start in range(-length // 4, recording.length, size - length):
        match, _, energy = correlate(start)
        if len(passing := (match > _THRESHOLD * energy).nonzero()):
            # What passes first may be a weak early path, or a long prefix that echoes the preamble's end.
            start += int(passing[0])
            match, best_bin, _ = correlate(start)
            peak = int(match.argmax())
            return Hit(start + peak, int(best_bin[peak]) / size)
    return None

"""How many frames a receiver gets in one call."""

import torch

from ftnwaft.evaluation.source import frames_per_block
from ftnwaft.link.link import Link

_GPU_SYMBOLS = 2**20  # more gain no speed
_BYTES_A_TAP = 128  # for each sample and antenna: the taps, their copies and what ep makes of them
_BYTES_A_PAIR = 32  # of an estimator's unknowns, for the matrices that it inverts
_LEAST_TAPS = 8  # the oversampled waveforms take about as much
_USED_SHARE = 0.5  # of the free memory


def usual_call_size(link: Link) -> int:
    """On a CPU as many as stay in the cache, and on a GPU as many as fit."""
    if link.device.type != "cuda":
        return frames_per_block(link.n)
    free_bytes, _ = torch.cuda.mem_get_info(link.device)
    unused_bytes = torch.cuda.memory_reserved(link.device) - torch.cuda.memory_allocated(link.device)
    return frames_that_fit(link, free_bytes + unused_bytes)


def frames_that_fit(link: Link, free_bytes: int) -> int:
    taps = max(_LEAST_TAPS, link.channel.max_delay + 2 * link.pulses.span + 1)
    unknowns = link.csi.unknowns(link.n) if link.csi else 0
    frame_bytes = (_BYTES_A_TAP * taps * link.samples_on_air + _BYTES_A_PAIR * unknowns**2) * link.antennas
    return max(1, min(_GPU_SYMBOLS // link.n, int(_USED_SHARE * free_bytes / frame_bytes)))

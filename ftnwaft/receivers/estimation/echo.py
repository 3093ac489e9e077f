"""What a fit to the posterior's means must allow for: they repeat a part of the very samples that they are fitted to.

For dense QAM that part is most of them. Least squares then moves a small step from the last estimate, and stops short.
Its step has to be longer by the share that is echoed, which also magnifies any bias: the means are shrunk towards 0,
the more so in a fade, and by an amount that the LLRs do not tell well enough. So that bias is measured and taken out.
"""

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import power
from ftnwaft.receivers.model.messages import neighbourhood

MOST_ECHO = 0.8  # a longer step overshoots
MOST_ECHO_ON_SUBCARRIERS = 0.7  # whose own variance scatters more
_SLIGHT_ECHO = 0.1  # below it the means are hardly shrunk, and the samples may set the channel's size
_STEPS = 8


def variance_on_subcarriers(variance: Tensor, data: Tensor) -> Tensor:
    """The posterior's ``variance`` ``[rows, blocks, bins]``, averaged over neighbours among the bins with ``data``."""
    return data * neighbourhood(variance) / neighbourhood(data).clamp_min(1e-6)


def variance_of_spread_symbols(variance: Tensor, data: Tensor, snr: Tensor) -> Tensor:
    """The same where it is known only for a block. An equaliser leaves it in the bins of low ``snr``."""
    before = variance
    for _ in range(_STEPS):
        left = (data / (1 + before * snr)).sum(-1, keepdim=True) / data.sum(-1, keepdim=True).clamp_min(1)
        before = (variance / left.clamp_min(1 - MOST_ECHO)).clamp_max(1)
    return before / (1 + before * snr)


def shrinkage(
    error: Tensor, arrived: Tensor, disturbance: Tensor, variance: Tensor, snr: Tensor, data: Tensor
) -> Tensor:
    """The part of the ``error`` that is a real factor on what has ``arrived``, and a smooth function of a bin's SNR."""
    forms = variance, variance.sqrt(), 1 / (1 + snr), 1 / (1 + snr / 10), torch.ones_like(snr)
    columns = (torch.stack(forms, 1) * data).flatten(2).double()
    gram = (columns * (power(arrived) / disturbance).flatten(1).unsqueeze(1)) @ columns.mT
    gram.diagonal(0, 1, 2).mul_(1 + 1e-9).add_(1e-20)
    along = ((error * arrived.conj()).real / disturbance).flatten(1).unsqueeze(-1).double()
    factor: Tensor = (torch.linalg.solve_ex(gram, columns @ along).result.mT @ columns).view_as(snr).to(snr.dtype)
    echo = (variance * snr).clamp_max(MOST_ECHO).mean((1, 2), keepdim=True).square()
    return arrived * (factor * (echo / (echo + _SLIGHT_ECHO**2)))

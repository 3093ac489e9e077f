"""What left the amplifier in a slot, as far as a belief about its symbols tells."""

from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import mean_power, power
from ftnwaft.receivers.estimation.shapes import Shapes
from ftnwaft.receivers.estimation.slot_cells import SlotCells, bins
from ftnwaft.receivers.model.messages import Gaussian
from ftnwaft.receivers.model.transmitter import LearnedTransmitter, TransmitterModel


class Sent(NamedTuple):
    signals: Tensor  # [rows, blocks, K, block]: its mean through each delay shape
    terms: Tensor | None  # those of an amplifier that is being learned
    variance: Tensor  # [rows, blocks, block], of the data in each bin
    sent_variance: Tensor  # [rows, blocks, 1]: its mean over the bins that the pulses send
    distortion: Tensor  # [rows, blocks, 1]: the power of that which is not rebuilt
    in_time: Tensor  # [rows, N]: both together on each sample


def expected_signal(transmitter: TransmitterModel, shapes: Shapes, cells: SlotCells, belief: Gaussian) -> Sent:
    """For a ``belief`` with a row for each antenna. What is still unknown of a learned amplifier counts as noise."""
    samples = transmitter.modulator.forward(belief.mean)
    # A symbol's doubt goes where the symbol does. Only on a subcarrier of its own does it keep to one bin.
    doubt = cells.blocks(transmitter.modulator.forward(belief.variance.sqrt() * transmitter.probes(1)))
    by_bin = power(bins(doubt)) if transmitter.has_subcarriers else _spread(mean_power(doubt), cells.heard.data_bins)
    by_block = (by_bin * shapes.passed).mean(-1, keepdim=True) / shapes.passed.mean()
    in_time = _spread(by_block, cells.blocks(cells.heard.data_power)).flatten(1)
    terms = None
    if isinstance(transmitter, LearnedTransmitter):
        terms, left = transmitter.expected_terms(samples, in_time)
        distortion = transmitter.weighted(terms)
    else:
        distortion, left = transmitter.expected_distortion(samples, in_time)
    ratio = transmitter.distortion_ratio - transmitter.error_power / transmitter.data_share**2
    left = left * torch.relu(ratio).to(left.dtype)
    filtered = transmitter.filtered(transmitter.shaped(samples) + distortion, halves=len(shapes.filters) == 2)
    signals = cells.blocks(transmitter.rows.recorded(shapes.signals(filtered))).transpose(1, 2)
    return Sent(signals, terms, by_bin, by_block, cells.blocks(left).mean(-1, keepdim=True), in_time + left)


def _spread(mean: Tensor, marked: Tensor) -> Tensor:
    return mean * marked / marked.mean(-1, keepdim=True).clamp_min(1e-6)

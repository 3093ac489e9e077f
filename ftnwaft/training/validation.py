"""How a receiver does on the validation frames, which are the same every time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from lightning import Trainer
from torch import Tensor

from ftnwaft.randomness import Stream
from ftnwaft.receivers.base import UnrolledReceiver, count_errors
from ftnwaft.receivers.full import FullReceiver
from ftnwaft.receivers.model.messages import LayerOutput
from ftnwaft.training.frames import FrameStream

_QUANTILES = (0.1, 0.5, 0.9)


class Validation(NamedTuple):
    ber: list[float]  # after each layer
    values: dict[str, Tensor]  # [3, layers]: the 10%, 50% and 90% points over the frames


@torch.no_grad()
def validate(receivers: Sequence[UnrolledReceiver], stream: FrameStream, count: int, trainer: Trainer) -> Validation:
    """On ``count`` frames. Several cases are combined by their geometric mean, so that none outweighs the others."""
    cases, rank = len(stream.cases), trainer.global_rank
    sums = torch.zeros(cases, receivers[0].layers + 1, dtype=torch.float64, device=trainer.strategy.root_device)
    chosen = []
    for index in range(rank, max(cases, -(-count // stream.batch_size)), trainer.world_size):
        case, frames = stream.batch(Stream.VALIDATION, index)
        outputs = FullReceiver(receivers[case])._outputs(frames.received, frames.channel, frames.noise_variance)
        errors = torch.stack([count_errors(receivers[case]._detection(one).bits, frames.bits) for one in outputs])
        sums[case, :-1] += errors.double() @ frames.weights
        sums[case, -1] += frames.bits.numel()
        chosen.append(values_by_frame(outputs))
    sums = trainer.strategy.reduce(sums, reduce_op="sum")
    # A case with no errors must not hide those of the others.
    ber = (sums[:, :-1].clamp_min(1e-3 * (cases > 1)) / sums[:, -1:]).log().mean(0).exp()
    plain = {name: values.cpu().expand(3, -1) for name, values in receivers[0].layer_values().items()}
    return Validation(ber.tolist(), plain | value_quantiles(chosen))


def values_by_frame(outputs: Sequence[LayerOutput]) -> dict[str, Tensor]:
    """The values that the layers ran with, each ``[B, layers]``."""
    columns = defaultdict(list)
    for output in outputs:
        for name, value in (output.values or {}).items():
            columns[name].append(value.detach().double().cpu().expand(len(output.symbols), 1))
    return {name: torch.cat(parts, 1) for name, parts in columns.items()}


def value_quantiles(batches: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    points = torch.tensor(_QUANTILES, dtype=torch.float64)
    return {name: torch.cat([one[name] for one in batches]).quantile(points, 0) for name in next(iter(batches), {})}

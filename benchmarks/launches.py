"""What decides the speed on a GPU, counted on torch's meta device: python -m benchmarks.launches"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ftnwaft as fw
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.tree import merged
from ftnwaft.randomness import Stream
from ftnwaft.training.frames import FrameStream
from ftnwaft.training.loss import detection_loss

_NO_KERNEL = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh")
_WAITS = ("_local_scalar_dense", "nonzero", "is_nonzero", "equal")


class Launches(TorchDispatchMode):
    """Counts the operations that give a tensor off the CPU and are not views, and the waits for that device."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.names: Counter[str] = Counter()
        self.waits = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        inputs, outputs = (
            {leaf.device.type for leaf in tree_leaves(side) if isinstance(leaf, torch.Tensor)}
            for side in (args, result)
        )
        if outputs - {"cpu"} and not operation.is_view and name not in _NO_KERNEL:
            self.names[name] += 1
        copies = name in ("_to_copy", "copy_") and len(inputs | outputs) > 1 and not (kwargs or {}).get("non_blocking")
        self.waits += copies or (name in _WAITS and bool(inputs - {"cpu"}))
        return result


def counted(work: Callable[[], object]) -> Launches:
    """Of the second call, so that what is kept from the first does not count."""
    work()
    launches = Launches()
    with launches:
        work()
    return launches


def detection(kind: Callable[[fw.Link], fw.Receiver], **settings: Any) -> Launches:
    link = fw.Link(**settings).to("meta")
    frames, receiver = link.sample(2, 20, torch.Generator().manual_seed(0)), kind(link).to("meta")
    with torch.no_grad():
        return counted(lambda: receiver(frames.received, frames.channel, frames.noise_variance))


def training_step() -> Launches:
    """Frames, layers, loss, backward pass, clipping and Adam, as `train` has them by default."""
    stream = FrameStream(merged(Composer("train").defaults, {"training": {"batch_size": 2}})).to("meta")
    receiver = fw.PaIcMlmp(stream.examples[0].link, learn=["damping", "residual"]).to("meta")
    optimiser = torch.optim.Adam(receiver.parameters())

    def step() -> None:
        frames = stream.batch(Stream.TRAINING, 0).frames
        outputs = fw.FullReceiver(receiver)._outputs(frames.received, frames.channel, frames.noise_variance)
        optimiser.zero_grad()
        detection_loss(outputs, frames, receiver, 0.002, 0.0).backward()
        torch.nn.utils.clip_grad_norm_(receiver.parameters(), 0.05)
        optimiser.step()

    return counted(step)


def main() -> None:
    found = {"`pa_ic_mlmp`": detection(fw.PaIcMlmp), "`ep`": detection(fw.Ep)}
    found |= {"`ep` on TDL-C": detection(fw.Ep, channel=fw.TdlChannel()), "A default training step": training_step()}
    for name, launches in found.items():
        print(f"| {name} | {launches.names.total():,} | {launches.waits} |")


if __name__ == "__main__":
    main()

"""What decides the speed on a GPU, counted on torch's meta device: python -m benchmarks.launches"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import ftnwaft as fw
from benchmarks.common import few
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.tree import merged
from ftnwaft.gpu.waits import needs_the_host, tensors_in
from ftnwaft.numerics.randomness import Stream
from ftnwaft.training.frames import FrameStream
from ftnwaft.training.loss import detection_loss

_NO_KERNEL = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh")


class Launches(TorchDispatchMode):
    """Counts the operations that give a tensor off the CPU and are not views, those that wait, and other copies."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.names: Counter[str] = Counter()
        self.waits = self.copies = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = kwargs or {}
        result, name = operation(*args, **named), operation.overloadpacket.__name__
        if any(not one.is_cpu for one in tensors_in(result)) and not operation.is_view and name not in _NO_KERNEL:
            self.names[name] += 1
        if needs_the_host(name, tensors_in(args), named):
            self.copies += bool(named.get("non_blocking"))
            self.waits += not named.get("non_blocking")
        return result


class _ListsSent(TorchFunctionMode):
    """Python's numbers reach a device by a blocking copy, which is no operation on the meta device."""

    count = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else args[1:2]
            self.count += not args[0].is_cpu and any(isinstance(part, list) for part in index)
        elif name in ("tensor", "as_tensor", "new_tensor"):
            self.count += not result.is_cpu and not isinstance(args[-1], torch.Tensor)
        return result


def counted(work: Callable[[], object]) -> Launches:
    """Of the second call, so that what is kept from the first does not count."""
    work()
    launches, lists = Launches(), _ListsSent()
    with launches, lists:
        work()
    launches.waits += lists.count
    return launches


def detection(kind: Callable[[fw.Link], fw.Receiver], **settings: Any) -> Launches:
    """With the link's estimation, every retry and every pass with the decoder."""
    link = fw.Link(**settings).to("meta")
    frames, receiver = link.sample(2, 20, torch.Generator().manual_seed(0)), fw.FullReceiver(kind(link).to("meta"))
    with torch.no_grad():
        return counted(lambda: receiver(frames.received, frames.channel, frames.noise_variance))


def training_step() -> Launches:
    """Frames, layers, loss, backward pass, clipping and Adam, as `train` has them by default."""
    stream = FrameStream(merged(Composer("train").defaults, {"training": {"batch_size": 2}})).to("meta")
    receiver = fw.PaIcMlmp(stream.examples[0].link, learn=["damping", "residual"]).to("meta")
    optimiser = torch.optim.Adam(receiver.parameters())

    def step() -> None:
        frames = stream.batch(Stream.TRAINING, 0).frames
        outputs = fw.FullReceiver(receiver).layer_outputs(frames.received, frames.channel, frames.noise_variance)
        optimiser.zero_grad()
        detection_loss(outputs, frames, receiver, 0.002, 0.0).backward()
        torch.nn.utils.clip_grad_norm_(receiver.parameters(), 0.05)
        optimiser.step()

    return counted(step)


def main() -> None:
    estimated: dict[str, Any] = {"csi": fw.EstimatedCsi(retries=0), "pilot_power": "auto"}
    calls: dict[str, Callable[[], Launches]] = {
        "`pa_ic_mlmp`": partial(detection, fw.PaIcMlmp),
        "A default training step": training_step,
        "`ep`": partial(detection, fw.Ep),
        "`ep` on TDL-C": partial(detection, fw.Ep, channel=fw.TdlChannel()),
        "One attempt of `ep` with estimated CSI": partial(detection, fw.Ep, **estimated),
        "The same on OFDM's pilots": partial(detection, fw.Ep, modulator=fw.Ofdm(512), pilot="symbols", **estimated),
        "`ep` in three passes with the decoder": partial(detection, fw.Ep, code=fw.LdpcCode(iterations=3)),
    }
    for name, count in few([*calls.items()], 2):
        launches = count()
        print(f"| {name} | {launches.names.total():,} | {launches.waits} |", flush=True)


if __name__ == "__main__":
    main()

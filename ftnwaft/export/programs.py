"""A receiver for one link, as a ``torch.export`` program and as an ONNX model. Their inputs are real."""

import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.export.real_graph import RealProgram
from ftnwaft.formats.files import replacing
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.link import Frames
from ftnwaft.receivers.base import Receiver, UnrolledReceiver
from ftnwaft.receivers.model.observation import Observation

OUTPUTS = ("bits", "llr")


def real_inputs(frames: Frames) -> dict[str, Tensor]:
    """Complex numbers become a last axis of two. Fractional delays add the channel's bare taps."""
    bare = {f"bare_{phase}": taps.gains for phase, taps in zip(("whole", "half"), frames.channel.bare, strict=False)}
    signals = {"received": frames.received, "gains": frames.channel.gains, **bare}
    pairs = {name: torch.view_as_real(signal).contiguous() for name, signal in signals.items()}
    return pairs | {"noise_variance": frames.noise_variance.contiguous()}


class _Detector(nn.Module):
    def __init__(self, receiver: UnrolledReceiver, example: Frames) -> None:
        super().__init__()
        # In a tuple, so that its weights become constants. The calibration is done here, outside the program.
        self.parts = receiver, receiver.transmitter_model_for(example.received), example.channel

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        receiver, transmitter, like = self.parts
        received, gains, *bare = map(torch.view_as_complex, inputs[:-1])
        phases = tuple(ChannelTaps(one, taps.delays) for one, taps in zip(bare, like.bare, strict=True))
        channel = transmitter.rows.of_channel(ChannelTaps(gains, like.delays, phases), len(received))
        *_, last = receiver.iterate(
            Observation(transmitter, transmitter.rows.of_received(received), channel, inputs[-1])
        )
        found = receiver.detection_of(last)
        return found.bits, found.llr


@torch.no_grad()
def write_programs(receiver: Receiver, example: Frames, program: Path, onnx: Path | None) -> None:
    """For batches shaped as ``example``."""
    if not isinstance(receiver, UnrolledReceiver) or receiver.link.csi or receiver.learns_amplifier():
        raise InputError(
            "Only a layered receiver with perfect CSI and a known amplifier can be exported: "
            "set csi=perfect receiver_amplifier=same."
        )
    inputs = real_inputs(example)
    tensors = tuple(inputs.values())
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        try:
            real = RealProgram(torch.export.export(_Detector(receiver.requires_grad_(False), example), tensors))
            exported = torch.export.export(real.eval(), tensors)
        except NotImplementedError as error:
            raise InputError(f"{type(receiver).__name__} cannot be exported on this link: it uses {error}.") from None
        names = {"input_names": list(inputs), "output_names": OUTPUTS}
        model = onnx and torch.onnx.export(exported, **names, optimize=False, verbose=False)  # type: ignore[arg-type]
        with replacing(program) as scratch:
            torch.export.save(exported, scratch)
        if onnx and model:
            with replacing(onnx) as scratch:
                model.save(scratch, external_data=False)

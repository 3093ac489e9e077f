"""Detects the frames of a file, a block at a time."""

import warnings
from pathlib import Path

import torch

from ftnwaft.evaluation.source import frames_per_block
from ftnwaft.experiments.runs.fusing import fusing_pays
from ftnwaft.experiments.runs.runtime import chosen_receiver, prepare_torch
from ftnwaft.experiments.settings.tree import Settings
from ftnwaft.formats.stored.checkpoints import Checkpoint
from ftnwaft.formats.stored.frames import FramesFile, write_versioned
from ftnwaft.receivers.full import FullReceiver
from ftnwaft.receivers.fused.host.receiver import Fused
from ftnwaft.receivers.mismatch import explain_mismatch
from ftnwaft.receivers.model.messages import Detection


def detect_frames(frames: FramesFile, settings: Settings, checkpoint: Checkpoint | None, output: Path) -> None:
    prepare_torch()
    receiver = chosen_receiver(settings, checkpoint)
    link = receiver.link
    if settings["fused"] is True or (settings["fused"] and fusing_pays([(receiver, len(frames.received))])):
        receiver = Fused(receiver)
    receiver = FullReceiver(receiver)
    size = frames_per_block(link.n)
    blocks = []
    with torch.no_grad():
        for start in range(0, len(frames.received), size):
            part = slice(start, start + size)
            received = frames.received[part].to(link.device, link.dtype)
            known = None
            if link.csi is None and frames.paths is not None and frames.noise_variance is not None:
                known = link.taps(frames.paths[part].to(received)), frames.noise_variance[part]
            noise = None if frames.noise_variance is None else frames.noise_variance[part]
            detection = receiver(received, *(known or (None, noise)))
            if not start and (doubt := explain_mismatch(link, received, known, detection)):
                warnings.warn(f"The settings do not explain these frames: {doubt}", stacklevel=1)
            blocks.append([output.cpu() for output in detection])
    outputs = zip(Detection._fields, zip(*blocks, strict=True), strict=True)
    write_versioned(output, {name: torch.cat(parts).numpy() for name, parts in outputs})

"""Detect frames that were made elsewhere.

  ftnwaft detect frames.npz --output detected.npz receiver=mmse link.qam=16
  ftnwaft detect frames.npz --output detected.npz --checkpoint pa_ic_mlmp_paper

In: received [B, N]; gains, delays, dopplers [B, L]; noise_variance (one, or [B]).
With several antennas: received [B, antennas, N] and gains [B, antennas, L].
Out: symbols [B, N]; bits and llr [B, N·log2 M]. With csi=estimated, received alone will do.
With code=ldpc, bits and llr are those of the information bits. --cfg lists every setting.
"""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ftnwaft.cli.overrides import Overrides, add_setting_arguments
from ftnwaft.cli.settings import Composer, Settings, as_yaml, differences
from ftnwaft.cli.validation import validate
from ftnwaft.errors import InputError
from ftnwaft.formats.files import require_new
from ftnwaft.formats.stored_settings import link_sections, require_harmless

if TYPE_CHECKING:
    from ftnwaft.formats.frames import FramesFile
    from ftnwaft.training.checkpoints import Checkpoint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("frames", type=Path, metavar="FRAMES", help="an .npz or .mat file")
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help="a new .npz or .mat file")
    parser.add_argument("--checkpoint", metavar="PATH", help="a trained receiver, or a shipped model's name")
    add_setting_arguments(parser)


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    composer = Composer("detect", options.config_dir)
    if overrides.out:
        raise InputError("detect writes one file: name it with --output, not out=.")
    if options.checkpoint is None:
        validate(composer.compose(overrides))
    elif "receiver" in overrides.keys:
        raise InputError("--checkpoint brings its own receiver; leave out receiver=.")
    require_new(options.output)

    from ftnwaft.formats.frames import read_frames
    from ftnwaft.training.checkpoints import read_checkpoint

    frames = read_frames(options.frames)
    require_harmless(options.frames, frames.settings, options.trust)
    checkpoint = read_checkpoint(options.checkpoint, options.trust) if options.checkpoint is not None else None
    trained = link_sections(checkpoint.settings) | {"receiver": checkpoint.settings["receiver"]} if checkpoint else {}
    *antennas, length = frames.received.shape[1:]
    shape = {"n": length, "antennas": next(iter(antennas), 1)}
    stored = [trained, link_sections(frames.settings), {"link": shape}]
    if length < 4:
        raise InputError(f"{options.frames}: 'received' has {length} samples a frame; use [frames, N].")
    settings = validate(composer.compose(overrides, *stored))
    for key, words in (("n", "samples a frame"), ("antennas", "antennas")):
        if (given := settings["link"][key]) != shape[key]:
            raise InputError(f"{options.frames}: 'received' has {shape[key]} {words}, not link.{key}={given}.")
    if options.cfg:
        print(as_yaml(settings), end="")
        return
    if not settings["csi"]:
        del settings["channel"]  # the paths come from the file
        settings["link"]["antenna_correlation"] = 0.0
        if frames.paths is None:
            raise InputError(
                f"{options.frames} has no array 'gains'. It needs gains, delays, dopplers and noise_variance, "
                "unless its frames carry pilots and you add csi=estimated."
            )
        _size_guard_for(frames, settings)
    if checkpoint and (changed := differences(trained, settings)):
        print(f"Differs from training: {', '.join(changed.values())}.")
    _detect(frames, settings, checkpoint, options.output)
    link = " ".join(
        f"{key}={settings['link'][key]}"
        for key in ("n", "qam", "alpha", "xi", "ibo_db")
        if key != "alpha" or not settings["modulator"]
    )
    print(f"Detected {len(frames.received)} frames ({link}). Wrote {options.output}")


def _size_guard_for(frames: "FramesFile", settings: Settings) -> None:
    """Guards between OFDM symbols take time, in which the paths turn, so their length cannot be guessed."""
    link = settings["link"]
    if settings["modulator"].get("symbols", 1) > 1 and None in (link["prefix"], link["suffix"]):
        raise InputError("With several OFDM symbols a frame, give their guards: link.prefix=… link.suffix=…")
    if link["prefix"] is None and frames.paths is not None:
        link["prefix"] = max(frames.paths.delay_grid) + link["span"]


def _detect(frames: "FramesFile", settings: Settings, checkpoint: "Checkpoint | None", output: Path) -> None:
    import torch

    from ftnwaft.cli.fusing import fusing_pays
    from ftnwaft.cli.runtime import chosen_receiver, prepare_torch
    from ftnwaft.evaluation.mismatch import explain_mismatch
    from ftnwaft.evaluation.source import frames_per_block
    from ftnwaft.formats.frames import write_versioned
    from ftnwaft.receivers.full import FullReceiver
    from ftnwaft.receivers.fused.receiver import Fused
    from ftnwaft.receivers.model.messages import Detection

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
            detection = receiver(received, *(known or ()))
            if not start and (doubt := explain_mismatch(link, received, known, detection)):
                warnings.warn(f"The settings do not explain these frames: {doubt}", stacklevel=1)
            blocks.append([output.cpu() for output in detection])
    outputs = zip(Detection._fields, zip(*blocks, strict=True), strict=True)
    write_versioned(output, {name: torch.cat(parts).numpy() for name, parts in outputs})

"""Find a burst in a recording and turn it back into the file that was sent.

  ftnwaft receive recording.sigmf-meta --output photo.jpg --constellation points.png
  ftnwaft receive recording.cf32 --output photo.jpg --sent burst.sigmf-meta
  ftnwaft receive recording.cf32 --output photo.jpg link.qam=16 code.rate=0.75

The output is written only if every frame passes its CRC. --cfg lists every setting.
"""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from ftnwaft.cli.arguments import add_setting_arguments
from ftnwaft.errors import InputError
from ftnwaft.experiments.composer import Composer
from ftnwaft.experiments.overrides import Overrides
from ftnwaft.experiments.settings import Settings, as_yaml, differences
from ftnwaft.experiments.validation import validate_radio
from ftnwaft.formats.files import replacing, require_new
from ftnwaft.formats.iq import IqFile, open_iq
from ftnwaft.formats.recordings import sent_settings
from ftnwaft.formats.stored_settings import link_sections, require_harmless

if TYPE_CHECKING:
    from torch import Tensor

    from ftnwaft.training.checkpoints import Checkpoint

# A receiver may assume another amplifier or channel, but these are on the air.
_FIXED = ("n", "qam", "alpha", "beta", "xi", "rolloff", "oversampling", "span", "prefix", "suffix", "pilot_power")
_POINTS_DRAWN = 20_000
_FAILURES_NAMED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", help="SigMF, cf32, .npy, .npz, .mat or text")
    parser.add_argument("--output", type=Path, required=True, metavar="PAYLOAD", help="a new file")
    parser.add_argument("--sent", metavar="BURST", help="the SigMF file that was transmitted, for its settings")
    parser.add_argument("--constellation", type=Path, metavar="FILE", help="draw the equalised symbols (.png, .pdf)")
    parser.add_argument("--amplifier-curve", type=Path, metavar="FILE", help="draw the learned AM/AM and AM/PM")
    parser.add_argument("--checkpoint", metavar="PATH", help="a trained receiver, or a shipped model's name")
    add_setting_arguments(parser)


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    composer = Composer("radio", options.config_dir)
    if options.checkpoint is not None and "receiver" in overrides.keys:
        raise InputError("--checkpoint brings its own receiver; leave out receiver=.")
    require_new(options.output)
    written = [options.output.resolve()]
    for flag, path in (("--constellation", options.constellation), ("--amplifier-curve", options.amplifier_curve)):
        if path and path.suffix not in (".png", ".pdf"):
            raise InputError(f"{flag} {path} must end in .png or .pdf.")
        written += [require_new(path.with_suffix(suffix)).resolve() for suffix in (".png", ".pdf") if path]
    if len(set(written)) < len(written):
        raise InputError("--output, --constellation and --amplifier-curve need different names.")
    recording = open_iq(options.recording)
    sent = _settings_on_the_air(recording, options)
    checkpoint = None
    if options.checkpoint is not None:
        from ftnwaft.training.checkpoints import read_checkpoint

        checkpoint = read_checkpoint(options.checkpoint, options.trust)
    trained = {"receiver": checkpoint.settings["receiver"]} if checkpoint else {}
    default = {} if _amplifier_is_named(sent, composer, overrides) else {"receiver_amplifier": "learned"}
    settings = validate_radio(composer.compose(overrides, sent, trained, default), overrides)
    if options.amplifier_curve and settings["receiver_amplifier"].get("_target_") != "ftnwaft.LearnedAmplifier":
        raise InputError("--amplifier-curve draws what was learned: add receiver_amplifier=learned.")
    changed = differences(sent, settings)
    if refused := [changed[key] for key in (*(f"link.{name}" for name in _FIXED), "code.rate") if key in changed]:
        raise InputError(f"The burst was sent with other settings: {', '.join(refused)}. Leave these out.")
    if options.cfg:
        print(as_yaml(settings), end="")
        return
    if not sent:
        words = " ".join(f"link.{name}={settings['link'][name]}" for name in ("n", "qam", "alpha", "xi"))
        print(f"The recording's metadata holds no link settings. Assuming {words} code.rate={settings['code']['rate']}")
    _receive(recording, settings, checkpoint, options)


def _amplifier_is_named(sent: Settings, composer: Composer, overrides: Overrides) -> bool:
    """At either end. A burst's metadata holds the default Rapp where nobody named one, so that does not count."""
    keys = [*overrides.keys, *(key for layer in composer.user_layers(overrides) for key in layer)]
    here = any(key.split(".")[0] in ("amplifier", "receiver_amplifier") for key in keys)
    there = sent.get("amplifier", {}) not in ({}, composer.option("amplifier", "rapp"))
    return here or there or bool(sent.get("receiver_amplifier"))


def _settings_on_the_air(recording: IqFile, options: argparse.Namespace) -> Settings:
    source = open_iq(options.sent) if options.sent else recording
    settings = link_sections(sent_settings(source))
    require_harmless(source.path, settings, options.trust)
    if options.sent and not settings:
        raise InputError(f"--sent {options.sent} holds no link settings: name a SigMF file from ftnwaft transmit.")
    rates = source.sample_rate, recording.sample_rate
    if rates[0] and rates[1] and not math.isclose(rates[0], rates[1], rel_tol=1e-4):
        raise InputError(f"The burst was sent at {rates[0]:g} samples/s and recorded at {rates[1]:g}. Resample it.")
    return settings


def _receive(
    recording: IqFile, settings: Settings, checkpoint: "Checkpoint | None", options: argparse.Namespace
) -> None:
    from ftnwaft.amplifiers.learned import LearnedAmplifier
    from ftnwaft.experiments.runtime import chosen_receiver, prepare_torch
    from ftnwaft.factory import build_link
    from ftnwaft.radio.burst import Burst
    from ftnwaft.radio.framing import join
    from ftnwaft.radio.reception import acquire, best_fitting, level_db, receive_frames

    prepare_torch()
    detector = chosen_receiver(settings, checkpoint)
    link = detector.link
    track = acquire(Burst(link), recording, settings["max_offset"])
    learned = link.receiver_amplifier if isinstance(link.receiver_amplifier, LearnedAmplifier) else None
    if learned is None:  # a loopback has met no amplifier, and cancelling a distortion that is not there would add it
        bare = {"amplifier": {"_target_": "ftnwaft.LinearAmplifier"}, "receiver_amplifier": {}}
        track = best_fitting(track, Burst(build_link(settings | bare).to(link.device)))
    if track.burst.link is not link:
        detector = detector.on(track.burst.link)
        print("The preamble does not show the amplifier's distortion, so none is cancelled.")
    offset = track.frequency * link.pulses.oversampling
    print(
        f"Preamble at sample {track.sample:.1f}, {offset:+.3%} of the symbol rate off, level {level_db(track):.1f} dB"
    )
    shares, failed = [], []
    points: list[complex] = []
    try:
        for frame in receive_frames(track, detector):
            verdict = "FAILED" if frame.share is None else "ok"
            print(f"frame {frame.number:5}  SNR {frame.snr_db:4.1f} dB  CRC {verdict}", flush=True)
            shares.append(frame.share or b"")
            failed += [frame.number] if frame.share is None else []
            points += frame.equalised[: _POINTS_DRAWN - len(points)].tolist()
    finally:
        if options.constellation and points:
            from ftnwaft.evaluation.plots import plot_constellation

            plot_constellation(points, options.constellation.with_suffix(""))
        if learned and learned.pooled:
            _describe_amplifier(learned.pooled[0], options.amplifier_curve)
    if failed:
        named = ", ".join(map(str, failed[:_FAILURES_NAMED])) + (", …" if len(failed) > _FAILURES_NAMED else "")
        raise InputError(f"{len(failed)} of {len(shares)} frames failed their CRC: {named}. Nothing was written.")
    payload = join(shares)
    with replacing(options.output) as scratch:
        scratch.write_bytes(payload)
    print(f"All {len(shares)} frames passed. Wrote {len(payload):,} bytes to {options.output}")


def _describe_amplifier(weights: "Tensor", path: Path | None) -> None:
    from ftnwaft.receivers.model.amplifier_terms import gain_curve

    input_db, gain_db, phase_deg = (part.tolist() for part in gain_curve(weights))
    print(
        f"Learned amplifier: from {input_db[0]:.0f} to {input_db[-1]:+.0f} dB about the mean input, "
        f"its gain changes by {gain_db[-1]:+.1f} dB and its phase by {phase_deg[-1]:+.0f}°."
    )
    if path:
        from ftnwaft.evaluation.plots import plot_gain_curve

        plot_gain_curve(input_db, gain_db, phase_deg, path.with_suffix(""))

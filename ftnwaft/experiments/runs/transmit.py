"""Writes a payload's burst, from checked settings."""

from collections.abc import Iterator
from pathlib import Path

from ftnwaft.experiments.settings.tree import Settings
from ftnwaft.factory import build_link
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.stored.recordings import write_recording
from ftnwaft.link.sizing import chosen_settings
from ftnwaft.link.stages.predistortion import PolynomialPredistorter
from ftnwaft.radio.burst import Burst
from ftnwaft.schema.link_groups import link_sections


def write_burst(
    payload: bytes,
    settings: Settings,
    output: Path,
    format: str | None,
    wanted_peak: float | None,
    sample_rate: float | None,
    carrier: float | None,
) -> None:
    link = build_link(settings)
    burst = Burst(link)
    scale = wanted_peak / max(float(part.abs().max()) for part in burst.waveform(payload)) if wanted_peak else 1.0
    peak = 0.0
    samples = 0

    def stretches() -> Iterator[Array]:
        nonlocal peak, samples
        for part in burst.waveform(payload):
            peak = max(peak, scale * float(part.abs().max()))
            samples = samples + len(part)
            yield (scale * part).numpy()

    # What follows from other settings is written out, so that a receiver may assume another channel.
    resolved = {"prefix": link.guard.prefix, "suffix": link.guard.suffix, **chosen_settings(link)}
    sent = link_sections(settings) | {"link": settings["link"] | resolved}
    for stage in link.stages:
        if type(stage) is PolynomialPredistorter:
            sent["predistortion"] = settings["predistortion"] | {"model": stage.predistorter_for(link).as_plain()}
    write_recording(output, stretches(), sent, sample_rate, carrier, format)
    frames = burst.framing.frame_count(len(payload))
    print(f"{len(payload):,} bytes in {frames:,} frames: {samples:,} samples, {link.pulses.oversampling} a symbol.")
    print(f"The amplifier should saturate at {scale * link.amplifier.reference_input():.3g}; the peak is {peak:.3g}.")

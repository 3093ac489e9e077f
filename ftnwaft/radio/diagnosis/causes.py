"""Why a recording gave no payload. Each cause is named only with the measurement that points to it."""

import math
from statistics import median

import numpy as np

from ftnwaft.formats.arrays import Array
from ftnwaft.numerics.tensors import power
from ftnwaft.radio.diagnosis.corrections import decibels, describe_slip, frequency_text, spectrum_around
from ftnwaft.radio.reception.scan import Attempt, Scan

_NUMBERS_NAMED = 20
_SAMPLES_EXAMINED = 2**16
_CLIPPED = 0.02  # of the values of I and Q at their extremes
_MARGIN_DB = 6.0  # over Shannon's limit. Estimating the channel and a short code take about half of that
_LEVEL_CHANGE_DB = 3.0


def diagnose(scan: Scan, settings_known: bool) -> str:
    """Two lines: what is missing, and why."""
    if not scan.attempts:
        return f"no burst found.\n{_stored_wrongly(scan) or _why_no_preamble(scan)}"
    best = max(scan.attempts, key=lambda attempt: (len(attempt.snr_db), _preamble_snr_db(attempt)))
    bursts = f" in any of the {len(scan.attempts)} bursts" if len(scan.attempts) > 1 else ""
    if not best.snr_db:
        if best.track.frames_before(best.track.recording.length) < 1:
            return "it is cut off: it ends before the burst's first frame does. Record for longer."
        cause = _stored_wrongly(scan) or _why_no_frame(scan, best, settings_known)
        return f"a preamble was found, but no frame passes its CRC{bursts}.\n{cause}"
    missing, count = scan.repeats.missing() or ([0], None)
    if not missing:
        return "every frame passed its CRC, but the payload fails its checksum. Record it again."
    failed = [number for number in missing if any(number in attempt.failed for attempt in scan.attempts)]
    absent = sorted(set(missing) - set(failed))
    losses = [f"{len(failed)} of {count} frames failed their CRC{bursts}: {_listed(failed)}."] if failed else []
    if count is None:
        losses = [f"frame 0, which holds the length, does not pass its CRC{bursts}."]
    elif absent:
        losses += [f"{'Also, ' * bool(failed)}{_frames(absent)} missing."]
    return f"{' '.join(losses)} Nothing was written.\n{' '.join(_why_frames_are_lost(scan, missing))}"


def _stored_wrongly(scan: Scan) -> str:
    samples = _loud_stretch(scan)
    constant = [name for name, part in (("I", samples.real), ("Q", samples.imag)) if not np.ptp(part)]
    if len(constant) == 2:
        return "All its samples are equal: the radio delivered nothing."
    if constant:
        return f"Its {constant[0]} part is constant: record complex samples, with both I and Q."
    return scan.recording.format_hint().strip()


def _why_no_preamble(scan: Scan) -> str:
    recording = scan.recording
    rate = scan.recording.sample_rate
    if recording.length < scan.searches[0].preamble_samples:
        return f"It holds {recording.length:,} samples, fewer than the preamble alone. Record for longer."
    if rhythm := max((guess for guess in scan.guesses if guess.certain), default=None):
        other = "" if math.isclose(rhythm.ratio, scan.ratio, rel_tol=1e-3) else ", or link.n is not the transmitter's"
        return (
            f"It holds frames but no preamble: it starts after the burst does{other}. "
            "Start recording first, or loop the transmitter."
        )
    if clipped := _clipping(_loud_stretch(scan)):
        return clipped
    if not (bands := scan.survey.bands()):
        return (
            "Its spectrum shows only noise or tones, so a burst is absent or far too weak. "
            "Check the tuning, the gain, and that the transmitter was on."
        )
    expected = scan.burst.width / scan.burst.link.pulses.oversampling / scan.ratio
    band = min(bands, key=lambda band: abs(math.log(band.width / expected)))
    seen = (
        f"A signal at {frequency_text(band.centre, rate)}, {frequency_text(band.width, rate, '')} wide, "
        f"stands {band.over_noise_db:.0f} dB over the noise"
    )
    if abs(math.log(band.width / expected)) < 0.2:
        return (
            f"{seen}. That is a burst's width: the recording may start after the preamble, "
            "or link.n is not the transmitter's (give --sent)."
        )
    return (
        f"{seen}, but a burst would be {frequency_text(expected, rate, '')} wide. "
        "If it is yours, give --sample-rate and --burst-rate; if not, check the tuning."
    )


def _why_no_frame(scan: Scan, attempt: Attempt, settings_known: bool) -> str:
    if attempt.hit.sample < -attempt.hit.tuning.ratio * attempt.track.frame_samples / 16:
        return "The recording starts inside the preamble. Start recording first, or loop the transmitter."
    if _level_changes_db(attempt, list(attempt.failed))[-1] < -2 * _LEVEL_CHANGE_DB:
        return "The signal stops after the preamble. Check that the transmitter plays the whole file."
    if poor := _poor_signal(scan, attempt, _preamble_snr_db(attempt), settings_known):
        return poor
    ample = f"The preamble's SNR of {_preamble_snr_db(attempt):.0f} dB is ample"
    if settings_known:
        return f"{ample}. Check that the settings are this burst's, and that its channel fits channel= and csi.*."
    return f"{ample}, so the link and code settings are probably not the transmitter's: give --sent, or repeat them."


def _why_frames_are_lost(scan: Scan, missing: list[int]) -> list[str]:
    heard = (attempt for attempt in scan.attempts if attempt.snr_db)
    attempt = max(heard, key=lambda attempt: (not attempt.failed.keys().isdisjoint(missing), len(attempt.snr_db)))
    gaps = [note for note in scan.recording.notes if "gap" in note][:1]
    causes = [*gaps]
    if slips := [slip for one in scan.attempts for slip in one.slips]:
        more = f", and {len(slips) - 1} more times" if len(slips) > 1 else ""
        causes += [f"T{describe_slip(slips[0])[1:]}{more}. Lower the sample rate, or loop the transmitter."]
    if _is_cut_off(scan, missing[-1]):
        causes += ["The recording is cut off: it ends before the burst does. Record for longer."]
    failed = [number for number in missing if number in attempt.failed]
    if causes and (slips or gaps or not failed):
        return causes
    if not failed:
        return ["The transmitter stopped early, or started its next burst. Check that it plays the whole file."]
    change = median(_level_changes_db(attempt, failed))
    if change < -2 * _LEVEL_CHANGE_DB:
        drop = f"{-change:.0f}" if change > -60 else "over 60"
        return [*causes, f"There the level is {drop} dB below the preamble's: the signal fades or stops."]
    if poor := _poor_signal(scan, attempt, median(attempt.snr_db.values()) + min(0, change), settings_known=True):
        return [*causes, poor]
    if change > _LEVEL_CHANGE_DB:
        return [*causes, f"There the level is {change:.0f} dB above the preamble's: interference, or a change of gain."]
    return [
        *causes,
        f"The other frames have {median(attempt.snr_db.values()):.0f} dB of SNR and about the same level, so something "
        "brief hit these: interference, a fade, or lost samples. Loop the transmitter, and the repeats are joined.",
    ]


def _is_cut_off(scan: Scan, number: int) -> bool:
    """Whether the recording ends before that frame of its last burst."""
    last = max(scan.attempts, key=lambda attempt: attempt.hit.sample)
    lost = sum(slip.lost or 0 for slip in last.slips) / last.hit.tuning.ratio
    return number >= last.track.frames_before(last.track.recording.length + lost)


def _poor_signal(scan: Scan, attempt: Attempt, snr_db: float, settings_known: bool) -> str:
    link = scan.burst.link
    needed_db = decibels(2 ** (link.bits_per_frame / link.n) - 1) + _MARGIN_DB
    start = max(0, round(attempt.hit.sample))
    count = min(round(4 * attempt.track.frame_samples * attempt.hit.tuning.ratio), scan.recording.length - start)
    if snr_db < needed_db + _MARGIN_DB and (clipped := _clipping(scan.recording.read(start, count))):
        return clipped
    if snr_db > needed_db + _MARGIN_DB / 2:
        return ""
    short = f"The SNR is {round(snr_db)} dB, and this link.qam and code.rate need about {needed_db:.0f} dB"
    if (over_noise_db := _over_noise_db(scan, attempt)) > max(snr_db, needed_db) + _MARGIN_DB:
        settings = "" if settings_known else "link settings that are not the transmitter's (give --sent), "
        return (
            f"{short}. The burst stands {over_noise_db:.0f} dB over the noise, so it is distorted, not weak: "
            f"look for {settings}an overdriven amplifier, phase noise, or echoes beyond csi.max_delay."
        )
    verdict = "too weak" if snr_db < needed_db else "barely strong enough"
    return f"{short}: the signal is {verdict} against noise and interference. Raise the power, or lower either setting."


def _over_noise_db(scan: Scan, attempt: Attempt) -> float:
    """Against the silence ahead of the burst or, if there may be none, against the spectrum just beside it."""
    track = attempt.track
    if track.sample > track.frame_samples and len(scan.attempts) == 1:
        silence = track.cut([-1])[:, : scan.burst.link.n // 2]
        return decibels(track.preamble_power() / (float(power(silence).mean()) + 1e-30))
    spectrum, distance = spectrum_around(attempt)
    beside = spectrum[(distance > scan.burst.band_edge) & (distance < 1.5 * scan.burst.band_edge)]
    inside = np.median(spectrum[distance < scan.burst.width / 2])
    return decibels(inside / (np.median(beside) + 1e-300)) if len(beside) else -math.inf


def _clipping(samples: Array) -> str:
    parts = np.stack([samples.real, samples.imag])
    share = ((parts == parts.max(1, keepdims=True)) | (parts == parts.min(1, keepdims=True))).mean()
    if share < _CLIPPED or samples.size < 1000:
        return ""
    if (levels := len(np.unique(samples.real))) <= 4:
        return f"Its samples take only {levels} values: raise the receiver's gain."
    return f"The recording is clipped: {share:.0%} of its values are at full scale. Lower the receiver's gain."


def _loud_stretch(scan: Scan) -> Array:
    length = scan.recording.length
    loudest = int(scan.survey.highest_at[scan.survey.highest.argmax()])
    return scan.recording.read(max(0, min(loudest, length - _SAMPLES_EXAMINED)), max(1, min(length, _SAMPLES_EXAMINED)))


def _preamble_snr_db(attempt: Attempt) -> float:
    snr = attempt.track.preamble_power() / max(attempt.track.noise_variance, 1e-30) - 1
    return decibels(max(snr, 0.01))


def _level_changes_db(attempt: Attempt, numbers: list[int]) -> list[float]:
    """Of failed frames against the preamble, in rising order."""
    level = attempt.track.preamble_power()
    return sorted(decibels(attempt.failed[number] / level) for number in numbers) or [0.0]


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:_NUMBERS_NAMED])) + (", …" if len(numbers) > _NUMBERS_NAMED else "")


def _frames(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"frame {numbers[0]} is"
    unbroken = numbers[-1] - numbers[0] + 1 == len(numbers)
    return f"frames {f'{numbers[0]} to {numbers[-1]}' if unbroken else _listed(numbers)} are"

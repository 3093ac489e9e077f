"""Finding the frames again without a preamble: the pilot shows where one begins, and its CRC which one it is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import fft

from ftnwaft.formats.arrays import Array
from ftnwaft.radio.reception.decoding import ReceivedFrame, decoded_bits
from ftnwaft.radio.reception.tracking import Track
from ftnwaft.receivers.base import Receiver

_SUMMED = 4  # frames whose pilots vote together
_THRESHOLD = 22.0  # noise gives each frame's pilot 1, and passes this once in some thousand frames
_PRESENT = 7.0  # for one frame, among the few places that its paths may have
_FRAMES_AT_ONCE = 16
_NUMBERS_TRIED = 4096  # to either side of the expected one; that takes about as long as decoding the frame


class Lock(NamedTuple):
    track: Track
    number: int  # of the frame that passed
    untried: int  # frames just ahead of it that may pass too


def find_frames(
    track: Track, detector: Receiver, first: float, last: float, failed: Mapping[int, ReceivedFrame]
) -> Lock | None:
    """The first frame found to pass that begins between those samples. ``failed`` were tried at the track's timing."""
    slot = track.frame_samples
    tried_index = -1
    tried_place = first - slot
    for index, place in enumerate(_pilot_places(track, first, last)):
        if index & (index - 1):  # ever fewer are tried, or a burst that cannot be decoded would take very long
            continue
        expected = round((place - track.start_of(0)) / slot)
        late = place - track.start_of(expected)
        moved = replace(track, sample=track.sample + late).widened()
        in_place = expected in failed and abs(late) <= _reach(track)  # whole frames may be lost all the same
        bits = failed[expected].bits if in_place else decoded_bits(moved, detector, expected)
        later = range(max(0, expected), max(0, expected) + _NUMBERS_TRIED)
        for number in chain(later, range(expected - 1, max(-1, expected - _NUMBERS_TRIED), -1)):
            if track.burst.framing.unpack(number, bits) is not None:
                untried = min(index - tried_index + 1, max(0, round((place - tried_place) / slot) - 1))
                return Lock(replace(moved, sample=moved.sample + (expected - number) * slot), number, untried)
        tried_index = index
        tried_place = place
    return None


def while_in_place(track: Track, numbers: range) -> range:
    """Up to the first of two frames in a row whose pilot is not where it should be. Failing is slow."""
    if len(numbers) < 3:
        return numbers
    reach = _reach(track)
    matches = _pilot_matches(track, round(track.start_of(numbers.start)) - reach, len(numbers))
    absent = matches[..., : 2 * reach].max((0, 2)) < _PRESENT
    return numbers[: int(np.argmax(np.r_[absent[:-1] & absent[1:], True])) + 1]


def _reach(track: Track) -> int:
    """How many samples the strongest path may lie from the middle one."""
    return round(track.burst.link.pulses.oversampling * ((track.bounds().max_delay or 0) / 2 + 1))


def _pilot_places(track: Track, first: float, last: float) -> Iterator[int]:
    """The likeliest start in each frame's length, where the pilot shows at all."""
    slot = track.frame_samples
    for start in range(round(first), round(last), _FRAMES_AT_ONCE * slot):
        matches = _pilot_matches(track, start, _FRAMES_AT_ONCE + _SUMMED - 1)
        for frame in range(_FRAMES_AT_ONCE):
            # Later frames lend their votes only to a place that has some of its own.
            votes = np.minimum(matches[:, frame : frame + _SUMMED].sum(1), _SUMMED * matches[:, frame]).max(0)
            if votes.max() > _THRESHOLD and (place := start + frame * slot + int(votes.argmax())) < last:
                yield place


def _pilot_matches(track: Track, start: int, frames: int) -> Array:
    """``[Doppler shifts, frames, samples of a frame]``: how well the pilot fits from there on. Noise gives 1."""
    burst = track.burst
    slot = track.frame_samples
    size = (frames + 1) * slot
    pilot = burst.pilot_waveform().numpy(force=True)
    reach = math.ceil(2 * min(track.doppler_spread, (burst.csi.max_doppler or 0) + 0.5)) + 1
    offsets = track.frequency + np.arange(-reach, reach + 1) / (2 * slot)
    turned = pilot / np.linalg.norm(pilot) * np.exp(2j * np.pi * np.outer(offsets, np.arange(slot)))
    samples = track.recording.read(start, size)
    samples = (samples / (np.abs(samples).max() + 1e-300)).astype(np.complex64)
    total = np.r_[0, np.cumsum(np.abs(samples) ** 2, dtype=float)]
    energy = (total[slot:-1] - total[: -slot - 1]).clip(1e-6 * total[-1] + 1e-30)
    padded = fft.next_fast_len(size)
    match = fft.ifft(fft.fft(samples, padded) * fft.fft(turned.astype(np.complex64), padded).conj())[:, : size - slot]
    matches: Array = np.abs(match) ** 2 * (burst.width * burst.slot / energy)
    return matches.reshape(len(offsets), frames, slot)

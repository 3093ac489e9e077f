"""What `receive` corrects in a real radio's recording, and the causes that it names when it cannot."""

import re
from pathlib import Path

import numpy as np
import pytest

from ftnwaft.formats.iq.reader import IqFile
from ftnwaft.radio.acquisition.notch import Notched
from ftnwaft.radio.framing import Framing
from ftnwaft.radio.reception.repeats import Repeats
from tests.air import at_rate, by_cable, noise, over_the_air, turned
from tests.helpers import cli
from tests.radio.test_radio import HASTY, PAYLOAD, burst, failure, raw, samples_of  # noqa: F401

FRAME = 4 * 552  # samples. The preamble is as long, and begins at sample 32 of the burst


@pytest.fixture(scope="module")
def sent(burst):  # noqa: F811
    return samples_of(burst).astype(complex)


@pytest.fixture
def received(tmp_path, capsys):
    """What is printed on the way to the payload."""

    def receive(samples, *words):
        cli("receive", raw(tmp_path, samples), "--output", tmp_path / "back", *words)
        assert (tmp_path / "back").read_bytes() == PAYLOAD
        return capsys.readouterr().out

    return receive


def numbers(pattern, text):
    return [float(found.replace(",", "")) for found in re.findall(pattern, text)]


def median_snr_db(said):
    return np.median(numbers(r"SNR +(\S+) dB", said))


def blanked(sent, *frames):
    samples = sent.copy()
    for frame in frames:
        samples[32 + (frame + 1) * FRAME :][:FRAME] = 0
    return samples


def test_every_impairment_at_once_costs_little_and_is_named(sent, burst, received):  # noqa: F811
    clean = at_rate(by_cable(sent), 1.5)
    neighbour, tone = turned(noise(len(clean), 30, 0.15), -0.2), turned(np.full(len(clean), 10), 0.03)
    samples = turned(clean + neighbour + tone, 0.25) + 100
    said = received(samples.imag + 1j * samples.real, "--sample-rate", "6e6", "--sent", burst)
    assert median_snr_db(said) > 28.5  # 31 dB without them
    assert numbers(r"Preamble at sample (\S+),", said) == pytest.approx([1.5 * 5032], abs=1)
    assert "from 6,000,000 to the burst's 4,000,000" in said and "mirrored" in said
    for pattern, value, error in (
        (r"carrier at (\S+) kHz", -1500, 0.2),
        (r"DC, (\S+) dB", 40, 0),
        (r"tone at (\S+) kHz, \+20 dB", -1680, 0.2),
        (r"neighbour near (\S+) kHz, \+30 dB", -300, 30),
    ):
        assert numbers(pattern, said) == pytest.approx([value], abs=error)


@pytest.mark.parametrize("ratio", [0.4, 1.024, 3.1])
def test_the_rate_is_found_from_the_signal(ratio, sent, received):
    said = received(turned(at_rate(by_cable(sent), ratio), 0.02))
    assert numbers(r"from (\S+) times", said) == pytest.approx([ratio], rel=3e-4)
    assert said.count("Preamble") == 1


def test_a_weak_burst_with_echoes_is_found_far_from_the_centre(sent, received):
    assert "at -32.7" in received(turned(over_the_air(sent, snr_db=4), -0.33))


def test_the_edge_is_given_up_to_a_neighbour_that_reaches_into_it(sent, received):
    samples = by_cable(sent)
    assert median_snr_db(received(samples + turned(noise(len(samples), 40, 0.2), 0.24), *HASTY)) > 20


def test_the_prefix_is_not_taken_for_a_preamble_just_out_of_reach(sent, received):
    assert numbers(r"Preamble at sample (\S+),", received(turned(by_cable(sent), 0.00915))) == [5032]


def test_a_clean_loop_is_left_alone(sent):
    loop = np.tile(sent[: 2 * FRAME], 20)
    file = IqFile(Path("loop"), len(loop), lambda start, count: loop[start : start + count])
    assert np.mean(np.abs(Notched(file, 4).read(0, len(loop)) - loop) ** 2) < 1e-4 * loop.var()


def test_an_interferer_that_is_no_pure_tone_is_cut_out():
    wanted = noise(100_000, 0, 0.25)
    samples = wanted + 30 * np.exp(2j * np.pi * np.cumsum(0.05 + 2e-4 * np.sin(np.arange(100_000) / 3000)))
    file = IqFile(Path("wobble"), len(samples), lambda start, count: samples[start : start + count])
    assert np.mean(np.abs(Notched(file, 4).read(35_000, 30_000) - wanted[35_000:65_000]) ** 2) < 0.03


@pytest.mark.parametrize(("dropped", "hit"), [(364, "1"), (FRAME, "1, 2")])
def test_only_the_frames_that_a_slip_hits_fail(dropped, hit, sent, tmp_path, capsys):
    samples = np.delete(by_cable(sent), slice(10_500, 10_500 + dropped))
    with pytest.raises(SystemExit):
        cli("receive", raw(tmp_path, samples), "--output", tmp_path / "back", *HASTY)
    said, message = capsys.readouterr()
    assert f"of 6 frames failed their CRC: {hit}. Nothing" in message and not (tmp_path / "back").exists()
    assert numbers(r"near sample (\S+), where", message) == pytest.approx([10_500], abs=FRAME / 2)
    assert numbers(r"about (\S+) samples were dropped", message) == pytest.approx([dropped], abs=1)
    assert "frame     1  SNR unknown  CRC FAILED" in said


def test_repeats_are_joined_with_or_without_frame_0_or_a_preamble(sent, received):
    # Frame 5 passes only ahead of the first preamble, frame 1 only without its frame 0, and the rest in a cut burst.
    parts = sent[6 * FRAME - 500 :], blanked(sent, 0)[: 3 * FRAME + 40], blanked(sent, 1)[: 6 * FRAME + 40]
    assert "joined" in received(np.concatenate(parts), *HASTY)


def test_frames_of_two_payloads_are_never_joined():
    framing = Framing(512)
    ours, theirs = (dict(enumerate(framing.split(bytes([byte]) * 150))) for byte in (1, 2))
    repeats = Repeats(framing)
    assert repeats.add({0: ours[0], 1: ours[1]}) is None
    assert repeats.add({0: theirs[0], 2: theirs[2]}) is None
    assert repeats.add({2: theirs[2]}) is None and repeats.missing() == ([2], 3)
    assert repeats.add({2: ours[2]}) == bytes([1]) * 150


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda sent: by_cable(sent[: 2 * FRAME + 64], snr_db=-8)[:-2900], "too weak against noise"),
        (lambda sent: by_cable(sent) * np.exp(1j * np.cumsum(noise(len(sent) + 8000, -17).real)), "distorted, not"),
        (lambda sent: by_cable(sent)[12_000:], "may start after the preamble"),
        (lambda sent: np.tile(sent[32 + FRAME : 32 + 7 * FRAME], 2), "frames but no preamble"),
        (lambda sent: noise(20_000), "only noise"),
        (lambda sent: noise(20_000, -20) + turned(noise(20_000, 0, 0.5, seed=1), 0.2), "a burst would be 22.50%"),
        (lambda sent: noise(20_000).real, "Q part is constant"),
        (lambda sent: noise(20_000).view(float).clip(-1, 1).view(complex), "clipped: 16%"),
        (lambda sent: by_cable(sent)[:14_000], "cut off"),
    ],
    ids=[
        "weak",
        "phase noise",
        "late",
        "late in a long burst",
        "noise",
        "another signal",
        "real",
        "clipped",
        "cut off",
    ],
)
def test_the_cause_is_named(spoil, cause, sent, tmp_path, capsys):
    assert cause in failure(capsys, tmp_path, raw(tmp_path, spoil(sent)), *HASTY)


def test_bytes_of_another_type_are_recognised(sent, tmp_path, capsys):
    (128 + 30 * by_cable(sent).view(float)).clip(0, 255).astype("u1").tofile(tmp_path / "bytes.cf64")
    assert "try --format cu8" in failure(capsys, tmp_path, tmp_path / "bytes.cf64")


@pytest.mark.draws
def test_the_search_is_drawn_when_it_fails(tmp_path, capsys):
    recording = raw(tmp_path, noise(9000)).rename(tmp_path / "$\\noise{$.cf32")
    assert "no burst found" in failure(capsys, tmp_path, recording, "--diagnosis", tmp_path / "search.png")
    assert (tmp_path / "search.png").stat().st_size > 20_000
    assert "exists already" in failure(capsys, tmp_path, recording, "--diagnosis", tmp_path / "search.pdf")

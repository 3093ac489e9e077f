import json
import re
import shutil

import numpy as np
import pytest

import ftnwaft as fw
from tests.air import over_the_air, record_16_bit
from tests.helpers import FIXTURES, cli, python, refusal

PAYLOAD = bytes(range(200)) + bytes(100)  # six frames
HASTY = ("code.iterations=1", "csi.retries=0", "receiver=mmse")  # a frame that must fail then fails sooner


@pytest.fixture(scope="module")
def burst(tmp_path_factory):
    folder = tmp_path_factory.mktemp("burst")
    (folder / "payload").write_bytes(PAYLOAD)
    cli("transmit", folder / "payload", "--output", folder / "burst.sigmf-meta", "--sample-rate", "4e6")
    return folder / "burst.sigmf-meta"


def samples_of(burst):
    return np.fromfile(burst.with_suffix(".sigmf-data"), "<c8")


def raw(folder, samples):
    samples.astype("<c8").tofile(folder / "recording.cf32")
    return folder / "recording.cf32"


def failure(capsys, folder, *words):
    message = refusal(capsys, "receive", *words, "--output", folder / "back")
    assert not (folder / "back").exists()
    return message


@pytest.mark.draws
def test_20_kb_come_back_byte_for_byte(tmp_path, capsys):
    payload = np.random.default_rng(0).bytes(20_000)
    (tmp_path / "file").write_bytes(payload)
    cli("transmit", tmp_path / "file", "--output", tmp_path / "burst.cf32")
    recording = record_16_bit(
        tmp_path / "heard", over_the_air(np.fromfile(tmp_path / "burst.cf32", "<c8"), clock_ppm=50)
    )
    cli("receive", recording, "--output", tmp_path / "back", "--constellation", tmp_path / "points.png")
    assert (tmp_path / "back").read_bytes() == payload
    assert (tmp_path / "points.png").exists()
    said = capsys.readouterr().out.splitlines()
    found = next(line.split() for line in said if line.startswith("Preamble"))
    assert float(found[3].rstrip(",")) == pytest.approx(7001 + 32 + (1.37 + 10.81) / 2, abs=1.5)
    assert float(found[4].rstrip("%")) == pytest.approx(1.02, abs=0.03)
    # The receive filter keeps a quarter of the sampled band's noise.
    assert np.median([float(line.split()[3]) for line in said if "CRC ok" in line]) == pytest.approx(31, abs=1)


@pytest.mark.parametrize(
    ("payload", "words"),
    [(b"", "link.n=256 link.oversampling=3"), (PAYLOAD, "link.qam=64 code.rate=0.8 link.xi=1 link.n=1024")],
    ids=["empty", "dense"],
)
def test_archives_bring_their_settings(payload, words, tmp_path):
    (tmp_path / "file").write_bytes(payload)
    cli("transmit", tmp_path / "file", "--output", tmp_path / "a.sigmf", "--peak", "0.9", *words.split())
    assert np.abs(fw.read_iq(tmp_path / "a.sigmf")).max() == pytest.approx(0.9)
    cli("receive", tmp_path / "a.sigmf", "--output", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == payload


@pytest.mark.draws
def test_the_amplifier_is_learned_from_the_burst_unless_one_is_named(tmp_path, capsys):
    (tmp_path / "file").write_bytes(PAYLOAD * 4)
    cli("transmit", tmp_path / "file", "--output", tmp_path / "b.cf32", "link.qam=64", "code.rate=0.8")
    sent = np.fromfile(tmp_path / "b.cf32", "<c8")

    def gain(power):
        return np.exp(0.35j * power) / (1 + 0.3 * power)

    recording = raw(tmp_path, sent * gain(np.abs(sent) ** 2))
    words = ["receive", recording, "link.qam=64", "code.rate=0.8", "--amplifier-curve", tmp_path / "curve.png"]
    assert "receiver_amplifier=learned" in failure(capsys, tmp_path, *words[1:], "amplifier=rapp")
    cli(*words, "--output", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == PAYLOAD * 4 and (tmp_path / "curve.png").exists()
    change = gain(10 ** (0.7 - 0.4)) / gain(10 ** (-1 - 0.4))
    decibels, degrees = re.search(r"changes by (\S+) dB and its phase by (\S+)°", capsys.readouterr().out).groups()
    assert float(decibels) == pytest.approx(20 * np.log10(abs(change)), abs=0.3)
    assert float(degrees) == pytest.approx(np.angle(change, deg=True), abs=2)


def test_recordings_pass_sigmf_validate(burst, tmp_path):
    cli("transmit", burst, "--output", tmp_path / "a.sigmf", "--carrier", "2.4e9")
    python("-W", "error::DeprecationWarning:sigmf", "-m", "sigmf.validate", burst, tmp_path / "a.sigmf")


def test_integers_are_scaled_to_fit(burst, tmp_path, capsys):
    (tmp_path / "file").write_bytes(PAYLOAD)
    assert "would clip" in refusal(capsys, "transmit", burst, "--output", tmp_path / "b.cs16", "--peak", "2")
    cli("transmit", tmp_path / "file", "--output", tmp_path / "b.bin", "--format", "cs8")
    assert "scaled to 0.9" in capsys.readouterr().out
    stored, sent = np.fromfile(tmp_path / "b.bin", "i1").reshape(-1, 2) @ [1, 1j], samples_of(burst)
    assert np.abs(stored - 0.9 * 128 * sent / np.abs(sent).max()).max() < 1.7
    cli("receive", tmp_path / "b.bin", "--format", "cs8", "--output", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == PAYLOAD


def test_equal_bytes_do_not_make_peaks(burst):
    power = np.abs(samples_of(burst)) ** 2
    assert power.mean() == pytest.approx(10**-0.4, rel=0.03) and power.max() < 20 * power.mean()


def test_a_burst_of_format_version_1_is_received(tmp_path):
    cli("receive", FIXTURES / "v1" / "burst.sigmf-meta", "--output", tmp_path / "back", "--checkpoint", "ep_blind")
    assert (tmp_path / "back").read_bytes() == b"Format version 1\n"


def test_what_the_receiver_assumes_does_not_move_the_frames(burst, tmp_path):
    recording = raw(tmp_path, over_the_air(samples_of(burst)))
    cli("receive", recording, "--output", tmp_path / "back", "channel.max_delay=8", "receiver=mmse")
    assert (tmp_path / "back").read_bytes() == PAYLOAD


def test_a_lost_frame_is_named_and_nothing_is_written(burst, tmp_path, capsys):
    samples = samples_of(burst)
    samples[4 * 552 * 4 : 4 * 552 * 5] = 0
    message = failure(capsys, tmp_path, raw(tmp_path, samples), *HASTY)
    assert "1 of 6 frames failed their CRC: 3." in message and "fades or stops" in message


def test_noise_silence_and_cut_off_recordings(burst, tmp_path, capsys):
    noise = np.random.default_rng(0).standard_normal(200_000).view(complex)
    for nothing in (noise, np.convolve(noise, np.ones(5)), 0 * noise, noise[:9], samples_of(burst)[3000:]):
        assert "no burst found" in failure(capsys, tmp_path, raw(tmp_path, nothing))
    assert "frames 3 to 5 are missing" in failure(capsys, tmp_path, raw(tmp_path, samples_of(burst)[:9000]))
    assert "cut off" in failure(capsys, tmp_path, raw(tmp_path, samples_of(burst)[:3000]))


def test_wrong_checksum_missing_metadata_and_newer_format(burst, tmp_path, capsys):
    data, meta = tmp_path / "r.sigmf-data", tmp_path / "r.sigmf-meta"
    shutil.copy(burst.with_suffix(".sigmf-data"), data)
    assert "r.sigmf-meta is missing" in failure(capsys, tmp_path, data)
    content = json.loads(burst.read_text())
    meta.write_text(json.dumps(content | {"global": content["global"] | {"ftnwaft:format_version": 2}}))
    assert "Upgrade" in failure(capsys, tmp_path, meta)
    shutil.copy(burst, meta)
    (2 * samples_of(burst)).tofile(data)
    assert "checksum" in failure(capsys, tmp_path, meta)


def test_mismatched_settings(burst, tmp_path, capsys):
    assert "link.qam=16 (was 4)" in failure(capsys, tmp_path, burst, "link.qam=16")
    recording = raw(tmp_path, samples_of(burst))
    assert "not the transmitter's" in failure(capsys, tmp_path, recording, "link.alpha=0.5", *HASTY)
    slow = record_16_bit(tmp_path / "slow", samples_of(burst) / 4, **{"core:sample_rate": 8e5})
    assert "played at 4,000,000 needs 900,000" in failure(capsys, tmp_path, slow, "--sent", burst)
    assert "add --sample-rate" in failure(capsys, tmp_path, recording, "--burst-rate", "4e6")
    assert "--sample-rate=-1.0" in failure(capsys, tmp_path, recording, "--sample-rate", "-1")


def test_transmit_refuses_what_it_cannot_do(burst, tmp_path, capsys):
    assert "exists already" in refusal(capsys, "transmit", burst, "--output", burst)
    assert ".cf32" in refusal(capsys, "transmit", burst, "--output", tmp_path / "burst.wav")
    for word, named in (
        ("code=none", "coded"),
        ("csi.max_delay=100", "more than receive"),
        ("link.n=64", "256 to 4096"),
    ):
        assert named in refusal(capsys, "transmit", burst, "--output", tmp_path / "b.cf32", word)
    assert not list(tmp_path.iterdir())

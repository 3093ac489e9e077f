import io
import re
import zipfile

import numpy as np
import pytest

from tests import dense
from tests.helpers import FIXTURES, cli, refusal


@pytest.fixture(scope="module")
def made_elsewhere():
    """Three frames from the dense transcription, and their bits."""
    random, model = np.random.default_rng(0), dense.DenseLink(40, ibo_db=2)
    bits = random.integers(2, size=(3, 80))
    symbols = ((1 - 2 * bits[:, ::2]) + 1j * (1 - 2 * bits[:, 1::2])) / np.sqrt(2)
    paths = {
        "gains": np.array([[1, 0.4j], [0.9j, 0.3], [-1, 0.2]]),
        "delays": np.array([[0, 3], [2, 2], [7, 1]]),
        "dopplers": random.uniform(-1, 1, (3, 2)),
    }
    received = np.array([model.physical(*frame) for frame in zip(symbols, *paths.values(), strict=True)])
    return {"received": received, "noise_variance": 1e-3, **paths}, bits


@pytest.mark.parametrize("choice", ["receiver=mmse", "receiver=pa_ic_mlmp", "checkpoint"])
def test_frames_made_elsewhere_give_their_bits(made_elsewhere, trained, tmp_path, choice):
    arrays, bits = made_elsewhere
    np.savez(tmp_path / "in.npz", **arrays)
    words = ["--checkpoint", trained / "best.ckpt"] if choice == "checkpoint" else [choice, "link.ibo_db=2"]
    cli("detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz", *words)
    detected = np.load(tmp_path / "out.npz")
    np.testing.assert_array_equal(detected["bits"], bits)
    np.testing.assert_array_equal(detected["llr"] > 0, bits)
    assert detected["symbols"].shape == (3, 40)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dopplers": None}, "no array 'dopplers'"),
        ({"gains": np.ones((2, 2))}, "'gains' has shape [2, 2]"),
        ({"received": np.ones((3, 40, 2))}, "'received' has shape [3, 40, 2]"),
        ({"received": np.full((3, 40), np.nan)}, "'received' holds NaN"),
        ({"noise_variance": -1.0}, "'noise_variance'"),
        ({"delays": np.full((3, 2), -1)}, "'delays'"),
        ({"delays": np.full((3, 2), 45)}, "delay of 45"),
        ({"gains": np.array([{}])}, "not a readable"),
    ],
)
def test_bad_frames_get_a_clear_error(made_elsewhere, tmp_path, capsys, changes, message):
    arrays = {name: value for name, value in (made_elsewhere[0] | changes).items() if value is not None}
    np.savez(tmp_path / "in.npz", **arrays)
    assert message in refusal(capsys, "detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz")
    assert not (tmp_path / "out.npz").exists()


def test_huge_array_is_refused_by_its_header(tmp_path, capsys):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 512)})
    with zipfile.ZipFile(tmp_path / "in.npz", "w") as archive:
        archive.writestr("received.npy", header.getvalue())
    assert "limit is 1,024 MiB" in refusal(capsys, "detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz")


def test_version_1_frames_open_and_no_output_is_overwritten(tmp_path, capsys):
    (saved,) = (FIXTURES / "v1" / "evaluate" / "worst").glob("*mmse.npz")
    cli("detect", saved, "--output", tmp_path / "out.npz", "receiver=mmse")
    assert 0 < (np.load(tmp_path / "out.npz")["bits"] != np.load(saved)["bits"]).mean() < 0.4
    assert "exists already" in refusal(capsys, "detect", saved, "--output", tmp_path / "out.npz")


def textbook_afdm(path, c1, c2, qam=16, gain=1.0):
    """Frames as a MATLAB script makes them: no pulse, no amplifier, a chirp-periodic prefix."""
    random, n, m = np.random.default_rng(1), np.arange(-5, 128)[:, None], np.arange(128)
    symbols = random.choice(dense.alphabet(qam), (12, 128))
    sent = gain * symbols @ np.exp(2j * np.pi * (c1 * n**2 + c2 * m**2 + n * m / 128)).T / np.sqrt(128)
    gains, dopplers = random.standard_normal((12, 4)).view(complex) / 2, random.uniform(-1, 1, (12, 2))
    turning = gains[..., None] * np.exp(-2j * np.pi * dopplers[..., None] * m / 128)
    received = turning[:, 0] * sent[:, 5:] + turning[:, 1] * sent[:, 2:-3]
    received += 0.005**0.5 / 2 * random.standard_normal((12, 256)).view(complex)
    np.savez(
        path, received=received, gains=gains, delays=np.tile([0, 3], (12, 1)), dopplers=dopplers, noise_variance=0.0025
    )
    return symbols


AFDM = "modulator=afdm modulator.c1=0.031 modulator.c2=0.004"


@pytest.mark.parametrize(
    ("made_with", "words", "cause"),
    [
        ((0.031, 0.004), AFDM, None),
        ((-7 / 256, 7 / 256), "link.alpha=1", None),
        ((7 / 256, -7 / 256), "link.alpha=1", "opposite sign of β"),
        ((-7 / 256, 0.0123), "link.alpha=1", r"another c₂.*modulator.c2=0.01(2299|23)"),
        ((0.031, 0.004), f"{AFDM} link.ibo_db=4", r"stronger.*link.ibo_db=-?0\.[012]"),
        ((0.031, 0.004, 16, 0.89), AFDM, r"weaker.*link.ibo_db=(0\.9|1\.[012])"),
        ((0.031, 0.004, 4), AFDM, "link.qam=4"),
    ],
)
def test_textbook_frames_are_detected_and_wrong_settings_are_named(made_with, words, cause, tmp_path, recwarn):
    symbols = textbook_afdm(tmp_path / "in.npz", *made_with)
    settings = ["experiment=ideal", "receiver=ep", "link.qam=16", *words.split()]
    cli("detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz", *settings)
    said = " ".join(str(warning.message) for warning in recwarn)
    if cause:
        assert re.search(cause, said), said
    else:
        assert not said and np.median(abs(np.load(tmp_path / "out.npz")["symbols"] - symbols)) < 1e-3

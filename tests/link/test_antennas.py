"""Several receive antennas, and channels from a file."""

import math

import numpy as np
import pytest
import torch
from scipy.io import savemat

import ftnwaft as fw
from tests import dense
from tests.helpers import RECEIVERS, cli, detect, plain_link, refusal, rows_of, seeded


def combining_ber(snr, antennas):
    """Of 4-QAM with maximum-ratio combining over independent Rayleigh fading."""
    p = (1 - math.sqrt(snr / (2 + snr))) / 2
    return p**antennas * sum(math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))


@pytest.mark.parametrize(("antennas", "correlation", "fades"), [(2, 0, (1,)), (4, 0, (1, 0.3)), (3, 1, (1,))])
def test_flat_fading_gives_the_closed_form_of_maximum_ratio_combining(antennas, correlation, fades):
    link = plain_link(fw.PaperChannel(1, 0, 0), n=16, ibo_db=0, antennas=antennas, antenna_correlation=correlation)
    receivers = {kind.__name__: kind(link) for kind in RECEIVERS}
    tally = fw.measure(fw.FrameSource(link, 4, 0, fades), receivers | {"genie": fw.Genie()}, fw.StopRule(4096, 4096))
    expected = combining_ber(10**0.4 * antennas, 1) if correlation else combining_ber(10**0.4, antennas)
    for name in tally.names:
        assert tally.ber(name).value == pytest.approx(expected, rel=0.08), name


def test_mmse_is_the_dense_solution_over_all_antennas():
    link = fw.Link(n=32, antennas=3).double()
    frames = link.sample(1, 15, seeded())
    gains, delays, dopplers = (
        part[0].numpy() for part in (frames.paths.gains, frames.paths.delays, frames.paths.dopplers)
    )
    A = np.concatenate([dense.DenseLink(32).linear_model(dense.channel_matrix(32, h, delays, dopplers)) for h in gains])
    expected = np.linalg.solve(A.conj().T @ A + 10**-1.5 * np.eye(32), A.conj().T @ frames.received.numpy().ravel())
    receiver = fw.Mmse(link, distortion_as_noise=False, tolerance=1e-12)
    np.testing.assert_allclose(receiver.equalise(frames.received, frames.channel, 10**-1.5)[0], expected, atol=1e-8)


def test_correlation_falls_with_the_distance_and_keeps_the_power():
    gains = fw.Link(n=8, antennas=3, antenna_correlation=0.7).sample(4000, 0, seeded()).paths.gains
    covariance = torch.einsum("bal,bcl->ac", gains, gains.conj()).real / 4000
    np.testing.assert_allclose(covariance, 0.7 ** abs(np.arange(3) - np.arange(3)[:, None]), atol=0.03)


@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi(retries=0)])
@pytest.mark.parametrize("receiver", [fw.Mmse, fw.PaIcMlmp, fw.Ep])
def test_a_second_antenna_helps_receivers_that_are_not_told(receiver, csi):
    def errors(antennas):
        link = fw.Link(n=128, antennas=antennas, csi=csi, pilot_power="auto", receiver_amplifier=fw.LearnedAmplifier())
        return fw.measure(fw.FrameSource(link, 14), {"": receiver(link)}, fw.StopRule(16, 16)).bit_errors

    assert 2 * errors(2) < errors(1)


def test_worst_frames_with_antennas_and_guards_replay_in_detect(tmp_path, recwarn):
    words = ["link.n=64", "link.antennas=2", "modulator=ofdm", "modulator.symbols=2", "receivers=[ep]", "snr_db=12"]
    cli("evaluate", *words, "stop.max_frames=8", "save_worst=8", f"out={tmp_path}")
    (saved,) = (tmp_path / "worst").iterdir()
    cli("detect", saved, "--output", tmp_path / "out.npz", "receiver=ep")
    errors = (np.load(tmp_path / "out.npz")["bits"] != np.load(saved)["bits"]).sum()
    assert errors == int(rows_of(tmp_path)[0]["bit_errors"]) and not recwarn


SETS = {  # the last path is a ray tracer's padding
    "gains": 1e-5 * np.array([[[1, 0.5j, 0], [1j, -0.5, 0]]]),
    "delays": np.array([[2e-6, 2e-6 + 3 / 7.68e6, -1]]),
    "dopplers": np.array([[9000.0, -3000.0, 0]]),
}


def test_a_files_paths_act_in_seconds_and_hertz(tmp_path):
    savemat(tmp_path / "paths.mat", SETS)
    link = plain_link(fw.FileChannel(tmp_path / "paths.mat"), n=96, ibo_db=0, span=32, antennas=2).double()
    frames = link.sample(1, 300, seeded())
    sent, seconds = link.modulate(frames.symbols)[0].numpy(), np.arange(96) / 7.68e6
    arrivals = [np.roll(sent, delay) * np.exp(2j * np.pi * hz * seconds) for delay, hz in ((0, 9000), (3, -3000))]
    np.testing.assert_allclose(frames.received[0], 1e5 * SETS["gains"][0, :, :2] / 1.25**0.5 @ arrivals, atol=0.01)
    assert torch.equal(detect(fw.Ep(link), frames).bits, frames.bits)


def test_a_channel_file_from_the_command_line_and_its_mistakes(tmp_path, capsys):
    file = tmp_path / "my paths, 1.npz"
    np.savez(file, **SETS)
    words = ["evaluate", "channel=file", f"channel.path={file}", "receivers=[mmse]", "snr_db=9", "stop.max_frames=2"]
    cli(*words, f"out={tmp_path / 'a'}")
    assert rows_of(tmp_path / "a")[0]["channel"] == "FileChannel"
    assert "gains for 2" in refusal(capsys, *words, "link.antennas=3", f"out={tmp_path / 'b'}")
    for changes, message in (({"delays": SETS["delays"] * 1e9}, "in seconds"), ({"dopplers": [1, 2]}, "'dopplers'")):
        np.savez(file, **SETS | changes)
        assert message in refusal(capsys, *words, f"out={tmp_path / 'b'}")
    assert "has changed" in refusal(capsys, "evaluate", "--resume", tmp_path / "a")

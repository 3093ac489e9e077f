"""Standard channels and fractional delays."""

import numpy as np
import pytest
import torch
from scipy.special import j0
from sionna.phy.channel.tr38901 import TDL

import ftnwaft as fw
from tests.helpers import RECEIVERS, cli, detect, noise, python, refusal, rows_of, seeded


def tap_gains(paths, times):
    """``[frames, taps, times]``, with time in frames."""
    rays = paths.gains[..., None] * torch.exp(-2j * torch.pi * paths.dopplers[..., None] * times)
    return rays.unflatten(1, (-1, paths.rays)).sum(2)


@pytest.mark.parametrize("model", "ABCDE")
def test_power_delay_profile_is_the_models(model):
    link = fw.Link(channel=fw.TdlChannel(model, delay_spread_ns=100))
    paths, table = link.channel(4000, seeded()), TDL(model, 100e-9, 4e9, precision="double", device="cpu")
    powers = tap_gains(paths, torch.zeros(1))[..., 0].abs().square().mean(0)
    seconds = paths.delays[0, :: paths.rays] * 0.9 / 7.68e6
    assert torch.allclose(powers, table.mean_powers, rtol=0.07)
    assert torch.allclose(seconds, table.delays, atol=1e-12)


def test_doppler_autocorrelation_is_jakes_and_a_line_of_sight_is_one_tone():
    times, frame_seconds, doppler = torch.arange(0.0, 12, 2), 512 * 0.9 / 7.68e6, 500 / 3.6 * 4e9 / 299_792_458
    jakes = j0(2 * np.pi * doppler * frame_seconds * times.numpy())
    direct = np.exp(2j * np.pi * 0.7 * doppler * frame_seconds * times.numpy())
    for model, k_factor in (("C", 0), ("D", 10**1.33)):
        first = tap_gains(fw.Link(channel=fw.TdlChannel(model)).channel(6000, seeded()), times)[:, 0]
        measured = (first * first[:, :1].conj()).mean(0) / first.abs().square().mean()
        assert np.abs(measured.numpy() - (k_factor * direct + jakes) / (k_factor + 1)).max() < 0.04


def test_a_fractional_delay_is_the_pulses_overlap_at_that_delay():
    """With a long pulse at the Nyquist rate the overlap is the raised cosine."""
    link = fw.Link(n=128, xi=1, span=48, ibo_db=0, alpha=0, amplifier=fw.LinearAmplifier()).double()
    paths = fw.Paths(torch.ones(1, 1, dtype=torch.complex128), torch.tensor([[2.37]]), torch.zeros(1, 1))
    impulse = torch.eye(128, dtype=torch.complex128)[64:65]
    t = np.arange(128) - 66.37
    expected = np.sinc(t) * np.cos(0.3 * np.pi * t) / (1 - (0.6 * t) ** 2)
    assert np.abs(link.propagate(impulse, paths)[0].numpy() - expected).max() < 1e-3
    assert np.abs(paths.taps(128, link.pulses).forward(impulse)[0].numpy() - expected).max() < 1e-3


@pytest.mark.parametrize("settings", [{}, {"oversampling": 3, "xi": 0.7}, {"n": 32}, {"pilot_power": 0.1}])
def test_receivers_model_matches_the_waveform_on_tdl_c(settings):
    link = fw.Link(qam=16, ibo_db=0, channel=fw.TdlChannel(), **settings)
    frames = link.sample(8, 300, seeded())
    observation, samples = fw.Mmse(link).observe(frames.received, frames.channel, 0.0), link.waft(frames.symbols)
    linear_error = observation.received - observation.forward(samples)
    assert linear_error.abs().square().mean() > 1e-2
    assert (linear_error - observation.distortion(samples)).abs().square().mean() < 1e-6


def test_combined_taps_pass_the_adjoint_test():
    link = fw.Link(n=32, channel=fw.TdlChannel()).double()
    taps, x, y = link.sample(2, 20, seeded()).channel, noise(2, 32), noise(2, 32, seed=1)
    assert torch.allclose((taps.forward(x) * y.conj()).sum(), (x * taps.adjoint(y).conj()).sum())


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_every_receiver_works_on_tdl_c(receiver):
    link = fw.Link(n=256, channel=fw.TdlChannel())
    frames = link.sample(16, 30, seeded())
    # At the paper's damping, message passing oscillates on the sharp spectral peaks of this channel.
    options = {"damping": 0.3, "layers": 30} if issubclass(receiver, fw.PaIcMlmp) else {}
    assert (detect(fw.Fused(receiver(link, **options)), frames).bits != frames.bits).float().mean() < 5e-3


def test_sionnas_global_state_and_ours_leave_each_other_alone():
    script = """
import torch, ftnwaft as fw
def frames():
    link = fw.Link(n=64, channel=fw.TdlChannel(), code=fw.LdpcCode())
    return link.sample(2, 9, torch.Generator().manual_seed(0)).received
torch.manual_seed(1)
state, first = torch.get_rng_state(), frames()
assert torch.equal(state, torch.get_rng_state())
from sionna.phy import config
config.seed, config.precision = 7, "double"
assert torch.equal(first, frames())
"""
    python("-c", script)


@pytest.mark.parametrize("channel", ["tdl", "eva", "leo"])
def test_runs_print_the_normalised_channel_and_their_worst_frames_replay(channel, tmp_path, capsys):
    words = ["link.n=64", "receivers=[mmse]", "snr_db=6", "stop.max_frames=8", "save_worst=2", f"out={tmp_path}"]
    cli("evaluate", f"channel={channel}", *words)
    assert "cycles a frame; guard of" in capsys.readouterr().out
    assert float(rows_of(tmp_path)[0]["ber"]) < 0.35
    worst = next((tmp_path / "worst").iterdir())
    cli("detect", worst, "--output", tmp_path / "again.npz", "receiver=mmse")
    assert 0 < (np.load(tmp_path / "again.npz")["bits"] != np.load(worst)["bits"]).mean() < 0.42


def test_a_chirp_too_slow_for_the_doppler_is_pointed_out():
    with pytest.warns(UserWarning, match="chirp rate covers a Doppler of 3 "):
        fw.Link(channel=fw.ProfileChannel([0], [0], carrier_ghz=140))


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("channel=tdl link.n=16", "longest delay"),
        ("channel=tdl channel.model=F", "channel.model"),
        ("channel=eva channel.powers_db=[0,-3]", "channel.powers_db"),
        ("code=ldpc code.rate=0.1", "code.rate"),
        ("code=ldpc link.n=8", "12 to 8448"),
        ("code=ldpc link.n=8000 code.rate=0.25", "cannot do"),
        ("code=ldpc link.n=64 code.rate=0.95", "even without noise"),
        ("code=ldpc receivers=[genie]", "uncoded"),
        ("code.rate=0.5", "code=ldpc"),
        ("sweep.code_rate=[0.5]", "code=ldpc"),
        ("aclr_db=80", "cannot be met"),
        ("csi=estimated link.pilot_power=0", "needs pilots"),
        ("csi=estimated csi.max_delay=250", "unknowns"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(words, named, tmp_path, capsys):
    assert named in refusal(capsys, "evaluate", *words.split(), f"out={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()

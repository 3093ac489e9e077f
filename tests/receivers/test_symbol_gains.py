"""Each DFT bin's and each symbol's own gain and noise, against dense matrices and closed forms."""

import numpy as np
import pytest
import torch
from scipy.linalg import dft

import ftnwaft as fw
from ftnwaft.receivers.model.least_squares import solve_regularised
from ftnwaft.receivers.model.symbol_messages import match_symbols
from tests import dense
from tests.helpers import dense_channel, detect, noise, seeded

pytestmark = pytest.mark.filterwarnings("ignore:The chirp rate covers")

N = 32
F = dft(N, "sqrtn")
STATIC = fw.PaperChannel(max_doppler=0)


def observed(link, snr_db=20, frames=1):
    """An observation, its frames, and the first frame's C = κ̃HG at the observation's level."""
    sent = link.double().sample(frames, snr_db, seeded(2))
    observation = fw.Mmse(link).observe(sent.received, sent.channel, sent.noise_variance)
    model = dense.DenseLink(N, xi=link.pulses.xi, ibo_db=link.ibo_db)
    level = float(observation.noise_variance[0] / sent.noise_variance[0]) ** 0.5
    return observation, sent, level * model.kappa * dense_channel(sent) @ model.G


def test_the_gain_of_each_bin_is_the_diagonal_of_the_dense_normal_matrix():
    observation, _, C = observed(fw.Link(n=N, xi=0.7))
    np.testing.assert_allclose(observation.spectra.gain[0], np.diag(F @ C.conj().T @ C @ F.conj().T).real, atol=1e-6)


def test_a_ridge_for_each_bin_gives_the_dense_solution_and_its_gradient():
    observation, _, C = observed(fw.Link(n=N, xi=0.7, modulator=fw.Otfs(N)))
    coloured, ridge = observation.beside_distortion(torch.full((1, 1), 0.5)), torch.full((1, 1), 0.01).double()
    colour = coloured._noise_colour[0].numpy()
    normal = C.conj().T @ C + F.conj().T @ np.diag(0.01 * colour) @ F

    def solved(ridge):
        return solve_regularised(coloured, observation.received, ridge, 200, 1e-12, noise(1, N))

    assert colour.max() > 3 * colour.min()
    np.testing.assert_allclose(
        solved(ridge)[0], np.linalg.solve(normal, C.conj().T @ observation.received[0].numpy()), atol=1e-5
    )
    assert torch.autograd.gradcheck(solved, ridge.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("channel", [STATIC, fw.ProfileChannel([0, 70, 200], [0, -2, -3], speed_kmh=0)], ids=type)
def test_the_stray_distortion_is_what_arrives_in_the_empty_band(channel):
    link = fw.Link(n=128, xi=0.6, ibo_db=2, modulator=fw.Otfs(128), channel=channel)
    one = link.sample(1, 300, seeded()).paths
    frames = link(link.sample(512, 0, seeded()).bits, 300, seeded(), one[torch.zeros(512, dtype=torch.long)])
    observation = fw.Mmse(link).observe(frames.received, frames.channel, frames.noise_variance)
    arrived = torch.fft.fft(observation.received - observation.forward(link.modulator(frames.symbols)), norm="ortho")
    sent = float(observation.distortion_power[0] / observation.channel_power[0])
    empty = slice(52, 77)
    measured, modelled = arrived.abs().square().mean(0), sent * observation.spectra.stray_distortion[0]
    assert modelled[empty].sum() / measured[empty].sum() == pytest.approx(1, abs=0.2)
    assert modelled[:8].sum() < 0.1 * measured[:8].sum(), "in the band it passes for signal"


@pytest.mark.parametrize("kind", [fw.Mp, fw.PaIcMlmp])
def test_on_ofdm_message_passing_gives_each_subcarrier_the_variance_of_a_one_tap_equaliser(kind):
    link = fw.Link(n=N, modulator=fw.Ofdm(N), channel=STATIC, ibo_db=40)
    observation, _, C = observed(link, 60)
    gains, message = np.diag(F @ C @ F.conj().T), next(kind(link).double().iterate(observation)).message
    np.testing.assert_allclose(message.variance[0], float(observation.noise_variance) / abs(gains) ** 2, rtol=1e-3)
    np.testing.assert_allclose(message.mean[0], F @ observation.received[0].numpy() / gains, rtol=1e-4)


@pytest.mark.parametrize("ridge", [None, 0.05])
@pytest.mark.parametrize("modulator", [fw.Ofdm(128), fw.Otfs(128), fw.Afdm(128)], ids=type)
def test_the_matched_message_is_unbiased_and_errs_by_its_variance(modulator, ridge):
    channel = fw.PaperChannel(max_doppler=0.2)
    link = fw.Link(n=128, modulator=modulator, channel=channel, amplifier=fw.LinearAmplifier())
    frames = link.sample(64, 14, seeded())
    observation, ones = (
        fw.Mmse(link).observe(frames.received, frames.channel, frames.noise_variance),
        torch.ones(64, 128),
    )
    mean, variance = match_symbols(
        observation, observation.received, observation.noise_variance, ones, ridge and ridge * ones[:, :1]
    )
    assert ((mean * frames.symbols.conj()).real / variance).sum() / (ones / variance).sum() == pytest.approx(
        1, abs=0.03
    )
    assert ((mean - frames.symbols).abs().square() / variance).mean() == pytest.approx(1, abs=0.15)


def pool_gains(monkeypatch):
    monkeypatch.setattr("ftnwaft.receivers.mlmp.own_gain_share", lambda _: None)


@pytest.mark.parametrize("kind", [fw.Mp, fw.PaIcMlmp])
@pytest.mark.parametrize("modulator", [fw.Ofdm(128), fw.Otfs(128, 64), fw.Afdm(128, 0.001)], ids=type)
def test_own_gains_save_errors_where_the_symbols_fade_apart(modulator, kind, monkeypatch):
    link = fw.Link(n=128, modulator=modulator, channel=fw.PaperChannel(max_doppler=0.1))
    frames = link.sample(64, 22, seeded())
    own = (detect(kind(link), frames).bits != frames.bits).sum()
    pool_gains(monkeypatch)
    assert own < 0.7 * (detect(kind(link), frames).bits != frames.bits).sum()


def test_the_papers_receiver_keeps_its_branches_on_a_waft_that_is_ofdm(monkeypatch):
    link = fw.Link(n=N, alpha=1, beta=0)
    frames = link.sample(2, 15, seeded())
    llr = detect(fw.PaIcMlmp(link), frames).llr
    pool_gains(monkeypatch)
    assert torch.equal(llr, detect(fw.PaIcMlmp(link), frames).llr)


def test_recovery_makes_as_few_errors_on_dft_spread_ofdm_as_on_the_waft_of_order_zero():
    """Both are one single carrier, but on the first `ep` averages over a symbol's neighbours alone."""
    settings = {"qam": 16, "xi": 1, "rolloff": 0.1, "ibo_db": 3, "channel": fw.TdlChannel()}
    spread, waft = fw.Link(modulator=fw.DftSpreadOfdm(512), **settings), fw.Link(alpha=0, **settings)
    frames = waft.sample(32, 22, seeded())
    receivers = (fw.Ep(link, learn=["control", "recovery"]) for link in (spread, waft))
    ours, reference = ((detect(one, frames).bits != frames.bits).sum() for one in receivers)
    assert ours < 1.05 * reference

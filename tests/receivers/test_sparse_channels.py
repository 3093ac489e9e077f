"""The estimator's prior: few delays, and at each either one path or scatter."""

import math

import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.receivers.estimation import revisions
from ftnwaft.receivers.estimation.choice import channel_estimator
from ftnwaft.receivers.estimation.doppler_spectra import BETWEEN_TONES, path_log_odds, tones_within
from ftnwaft.receivers.model.messages import Gaussian
from tests.helpers import noise, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*error floor")

WITH_GUARDS = torch.cat([torch.arange(4, 36), torch.arange(44, 76)])


@pytest.mark.parametrize("instants", [None, WITH_GUARDS], ids=["one block", "two blocks"])
def test_tones_keep_within_the_bound_and_together_fade_as_jakes_found(instants):
    bounds, times = fw.EstimatedCsi(0, 1.5), torch.arange(64) if instants is None else instants
    tones = tones_within(bounds, 64, instants).T @ bounds.basis(64, instants).to(torch.complex128)
    turns = (tones[:, 1] / tones[:, 0]).angle() * 64 / (2 * math.pi)
    assert 1.45 < turns.abs().max() < 1.51
    expected = torch.special.bessel_j0(2 * math.pi * 1.5 * (times[:, None] - times).double() / 64)
    assert_close(tones.mH @ tones / len(tones), expected.to(tones.dtype), atol=2e-3, rtol=0)


def test_the_odds_on_a_path_are_those_of_two_gaussian_densities():
    tones, seen = noise(5, 7), noise(1, 5, seed=1)[0]
    information = torch.tensor([300, 40, 3, 0.2, 0.01], dtype=torch.float64)

    def log_density(prior):
        covariance = prior + (1 / information).diag()
        return -(seen.conj() @ torch.linalg.solve(covariance, seen)).real - covariance.slogdet().logabsdet

    identity = torch.eye(5, dtype=tones.dtype)
    paths = torch.stack([log_density(tone.outer(tone.conj()) + BETWEEN_TONES * identity) for tone in tones.T])
    assert_close(path_log_odds(tones, information * seen, information), paths - log_density(identity) - math.log(7))


def with_and_without(monkeypatch, measure, **switched_off):
    with_it = measure()
    monkeypatch.setattr(revisions, "SECOND", revisions.SECOND._replace(**switched_off))
    return with_it, measure()


def channel_error(channel):
    """Of a fit to known symbols."""
    link = fw.Link(n=128, channel=channel, csi=fw.EstimatedCsi(), amplifier=fw.LinearAmplifier(), ibo_db=0)
    frames = link.sample(48, 15, seeded())
    estimator = channel_estimator(fw.Ep(link)._transmitter(frames.received), link.csi, frames.received)
    estimator.start(Gaussian(frames.symbols, torch.zeros(48, 1)), {})
    samples = link.modulator.operator(frames.received).forward(frames.symbols)
    return float(
        (estimator.estimate().channel.forward(samples) - frames.channel.forward(samples)).abs().square().mean()
    )


def test_single_paths_are_estimated_better_than_scatter_can_be(monkeypatch):
    now, as_scatter = with_and_without(monkeypatch, lambda: channel_error(fw.PaperChannel()), learns_doppler=False)
    assert now < 0.85 * as_scatter


def test_scatter_is_not_taken_for_single_paths(monkeypatch):
    channel = fw.TdlChannel(delay_spread_ns=100, carrier_ghz=150)
    now, as_scatter = with_and_without(monkeypatch, lambda: channel_error(channel), learns_doppler=False)
    assert now < 1.05 * as_scatter


@torch.no_grad()
def lost_frames(snr_db, **settings):
    link = fw.Link(**settings, pilot_power="auto", csi=fw.EstimatedCsi(retries=0))
    frames = link.sample(48, snr_db, seeded())
    return int(((fw.FullReceiver(fw.Ep(link))(frames.received).bits != frames.bits).float().mean(-1) > 0.05).sum())


def test_short_frames_need_each_paths_doppler(monkeypatch):
    now, as_scatter = with_and_without(monkeypatch, lambda: lost_frames(38, n=64, qam=16, xi=1), learns_doppler=False)
    assert 2 * now < as_scatter


def test_short_frames_need_weak_delays_dropped(monkeypatch):
    settings = {"n": 64, "xi": 0.7, "channel": fw.TdlChannel("A")}
    now, all_kept = with_and_without(monkeypatch, lambda: lost_frames(30, **settings), sparsity=0.0)
    assert 1.5 * now < all_kept

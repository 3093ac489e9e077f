"""The estimator's prior: few delays, and at each either one path or scatter."""

import math

import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.receivers.estimation import channel_fit
from ftnwaft.receivers.estimation.doppler_spectra import BETWEEN_TONES, path_log_odds, tones_within
from tests.helpers import fitted_to_known_symbols, lost_frames, noise, seeded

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
    for name, value in switched_off.items():
        monkeypatch.setattr(channel_fit, name, value)
    return with_it, measure()


def single_paths_error():
    link = fw.Link(n=128, csi=fw.EstimatedCsi(), amplifier=fw.LinearAmplifier(), ibo_db=0)
    frames = link.sample(48, 15, seeded())
    samples = link.modulator.operator(frames.received).forward(frames.symbols)
    error = fitted_to_known_symbols(link, frames).latest().channel.forward(samples) - frames.channel.forward(samples)
    return float(error.abs().square().mean())


def test_single_paths_are_estimated_better_than_scatter_can_be(monkeypatch):
    now, as_scatter = with_and_without(monkeypatch, single_paths_error, LEAST_DOPPLER=math.inf)
    assert now < 0.85 * as_scatter


def test_scatter_is_not_taken_for_a_single_path():
    channel = fw.ProfileChannel([0], [0], carrier_ghz=300)
    link = fw.Link(n=128, channel=channel, csi=fw.EstimatedCsi(fractional=False))
    precision = fitted_to_known_symbols(link, link.sample(48, 25, seeded())).fit.spectra.precision
    unchanged = (precision - torch.eye(precision.shape[-1])).abs().flatten(1).amax(1) < 0.01
    assert unchanged.float().mean() > 0.9


def short_link(**settings):
    return fw.Link(n=64, **settings, pilot_power="auto", csi=fw.EstimatedCsi(retries=0))


def test_short_frames_need_each_paths_doppler(monkeypatch):
    link = short_link(qam=16, xi=1)
    now, as_scatter = with_and_without(monkeypatch, lambda: lost_frames(link, 48, 38), LEAST_DOPPLER=math.inf)
    assert 2 * now < as_scatter


def test_short_frames_need_weak_delays_dropped(monkeypatch):
    link = short_link(xi=0.7, channel=fw.TdlChannel("A"))
    now, all_kept = with_and_without(monkeypatch, lambda: lost_frames(link, 48, 30), MOST_SPARSITY=0.0)
    assert 1.5 * now < all_kept


def test_paths_between_the_grids_delays_leave_only_the_noise():
    link = fw.Link(csi=fw.EstimatedCsi(6, 2.0, True), amplifier=fw.LinearAmplifier(), ibo_db=0)
    bits = link.sample(8, 35, seeded()).bits
    paths = fw.Paths(*(torch.tensor([one] * 8) for one in ([0.8, 0.6j], [1.34, 3.7], [0.7, -0.5])))
    frames = link(bits, 35, seeded(), paths)
    found = fitted_to_known_symbols(link, frames).latest().noise_variance
    assert float(found.mean()) == pytest.approx(10**-3.5, rel=0.1)

"""The estimator for frames that are short for their channel."""

import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.receivers.estimation import bilinear
from ftnwaft.receivers.estimation.choice import channel_estimator
from ftnwaft.receivers.model.messages import Gaussian
from tests.helpers import cli, noise, refusal, rows_of, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*error floor")
SHORT_FRAME = fw.EstimatedCsi(estimator="short_frame")


def test_a_step_is_that_of_one_linear_model_of_symbols_channels_and_amplifier_together():
    antennas, n, symbols, weights, terms, sigma2 = 2, 6, 5, 3, 2, 0.1
    matrix, residual = noise(1, antennas * n, symbols), noise(1, antennas * n, seed=1)
    by_channel, by_amplifier = noise(1, weights, n, seed=2), noise(1, terms, antennas * n, seed=3)
    variance = torch.linspace(0.2, 1, symbols).double()[None]
    precisions = torch.linspace(1, 3, antennas * weights + terms).double()
    level = torch.full((1, 1), sigma2, dtype=torch.float64)
    unknowns = bilinear.Unknowns(by_channel, by_amplifier, precisions.diag()[None] + 0j, 0j * precisions[None])
    given = bilinear.symbols_given_weights(matrix, residual, variance, level)
    step = bilinear.newton_step(given, unknowns, level)

    whole = torch.cat([matrix[0], torch.block_diag(*[by_channel[0].T] * antennas), by_amplifier[0].T], 1)
    covariance = (whole.mH @ whole / sigma2 + torch.cat([1 / variance[0], precisions]).diag()).inverse()
    mean = covariance @ whole.mH @ residual[0] / sigma2
    taken = torch.cat([given.change[0], 0 * precisions]).lerp(mean, bilinear.STEP + 0j)
    assert_close(torch.cat([step.symbol_change[0], step.change[0]]), taken)
    assert_close(step.covariance[0], covariance[symbols:, symbols:])
    assert_close(given.covariance[0].diag().real + step.added_variance[0], covariance.diag().real[:symbols])
    assert_close(step.error_energy[0, 0], (residual[0] - whole @ taken).abs().square().sum())


@pytest.mark.parametrize(
    "settings",
    [
        {"xi": 0.75, "modulator": fw.Afdm(64), "ibo_db": 10},
        {"xi": 0.66, "antennas": 3, "receiver_amplifier": fw.LearnedAmplifier(), "ibo_db": 8},
    ],
    ids=["one antenna", "three antennas and a learned amplifier"],
)
@torch.no_grad()
def test_it_keeps_most_frames_that_the_joint_estimator_loses(settings):
    link = fw.Link(n=64, qam=16, pilot_power="auto", csi=fw.EstimatedCsi(), snr_reference="received", **settings)
    frames = link.sample(8, 38, seeded())
    found = (fw.FullReceiver(fw.Ep(link), csi)(frames.received).bits for csi in (None, SHORT_FRAME))
    joint, short_frame = (((bits != frames.bits).float().mean(-1) > 0.05).sum() for bits in found)
    assert 2 * short_frame < joint


def test_it_finds_the_channel_and_the_noise_at_any_level_and_each_frame_alone():
    link = fw.Link(n=64, modulator=fw.Ofdm(64, 2), xi=1, antennas=2, pilot_power="auto", csi=SHORT_FRAME).double()
    frames = link.sample(4, 35, seeded())

    def estimate(received):
        estimator = channel_estimator(fw.Ep(link)._transmitter(received), link.csi, received)
        estimator.start(Gaussian(0 * frames.symbols[: len(received)], torch.ones(len(received), 1)), {})
        return estimator.estimate()

    found = estimate(frames.received)
    error = (found.channel.gains - frames.channel.gains).abs().square().sum(-2).mean()
    least_squares = 10**-3.5 / link.calibration().received_power * link.csi.unknowns(64) / 64
    assert error < least_squares
    assert float(found.noise_variance.mean()) == pytest.approx(10**-3.5, rel=0.3)
    assert_close(estimate(1e-5 * frames.received[:1]).channel.gains * 1e5, found.channel.gains[:1], atol=1e-5, rtol=0)


def test_silence_noise_and_no_noise_give_finite_llrs():
    csi = fw.EstimatedCsi(estimator="short_frame", fractional=True)
    link = fw.Link(n=32, qam=16, csi=csi, receiver_amplifier=fw.LearnedAmplifier())
    received = link.sample(3, torch.tensor([20, -60, torch.inf]), seeded()).received * torch.tensor([[0], [1], [1]])
    assert fw.FullReceiver(fw.Ep(link, layers=2))(received).llr.isfinite().all()


def test_a_crowded_frame_names_it_and_a_long_one_refuses_it(tmp_path, capsys):
    with pytest.warns(match="symbols are few.*csi.estimator=short_frame"):
        fw.Link(n=64, qam=16, csi=fw.EstimatedCsi(), pilot_power="auto")
    words = ["evaluate", "csi=estimated", "csi.estimator=short_frame", "link.pilot_power=auto", "snr_db=40"]
    assert "link.n up to 512" in refusal(capsys, *words, "link.n=1024")
    cli(*words, "link.n=64", "receivers=[ep]", "fused=false", "stop.max_frames=2", f"out={tmp_path}")
    assert [(row["estimator"], row["bit_errors"]) for row in rows_of(tmp_path)] == [("short_frame", "0")]

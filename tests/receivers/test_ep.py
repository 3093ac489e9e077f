import itertools

import numpy as np
import pytest
import torch
from sionna.phy.mimo import EPDetector

import ftnwaft as fw
from ftnwaft.receivers.ep import cancel_distortion
from ftnwaft.receivers.model.messages import Gaussian
from tests import dense
from tests.conftest import SMALL_TRAINING
from tests.helpers import cli, dense_channel, detect, noise, seeded
from tests.receivers.test_against_sionna import DOUBLE, dense_inputs


def errors(bits, frames):
    return int((bits != frames.bits).sum())


def test_no_floor_where_the_papers_receiver_has_one():
    for link, snr_db in ((fw.Link(qam=16, ibo_db=0), 36), (fw.Link(alpha=0.6, xi=0.6), 32), (fw.Link(qam=64), 44)):
        frames = link.sample(128, snr_db, seeded())
        assert errors(detect(fw.Fused(fw.PaIcMlmp(link)), frames).bits, frames) > 0.02 * frames.bits.numel()
        assert errors(detect(fw.Fused(fw.Ep(link)), frames).bits, frames) < 1e-4 * frames.bits.numel()


def test_no_worse_than_sionnas_dense_ep():
    link = fw.Link(n=64, qam=16, amplifier=fw.LinearAmplifier()).double()
    frames = link.sample(400, 22, seeded())
    theirs = EPDetector("bit", 4, hard_out=True, **DOUBLE)(*dense_inputs(link, frames)).flatten(1)
    tally = fw.Tally(["ours", "theirs"], link.bits_per_frame)
    wrong = torch.stack([detect(fw.Ep(link), frames).bits, theirs]) != frames.bits
    tally.add(wrong.sum(-1).double().numpy(), np.ones(400))
    ratio = tally.ratio("ours", "theirs")
    assert ratio.low <= 1 and ratio.high < 1.2


def test_near_exhaustive_maximum_likelihood_through_the_nonlinear_chain():
    link = fw.Link(n=6, ibo_db=2, span=4, channel=fw.PaperChannel(2, 1, 0.2))
    frames = link.sample(400, 12, seeded())
    candidates = torch.tensor(list(itertools.product((0, 1), repeat=12)), dtype=torch.uint8)
    symbols, best = link.constellation(candidates), []
    for index, received in enumerate(frames.received):
        noiseless = link.propagate(symbols, frames.paths[torch.full((4096,), index)])
        best.append(candidates[(noiseless - received).abs().square().sum(-1).argmin()])
    optimum, ours = errors(torch.stack(best), frames), errors(detect(fw.Ep(link), frames).bits, frames)
    assert 0.9 * optimum < ours < 1.25 * optimum
    assert ours < errors(detect(fw.Mmse(link), frames).bits, frames)


@pytest.mark.parametrize(("qam", "snr_db"), [(4, 10), (4, 18), (16, 25), (64, 32)])
def test_llrs_predict_the_errors(qam, snr_db):
    link = fw.Link(qam=qam)
    frames = link.sample(256, snr_db, seeded())
    detection = detect(fw.Fused(fw.Ep(link)), frames)
    assert 1 / 1.2 < torch.sigmoid(-detection.llr.abs()).sum() / errors(detection.bits, frames) < 1.2


@pytest.mark.parametrize(("n", "doppler", "tolerance"), [(256, 1.0, 0.05), (64, 1.0, 0.15), (64, 4.0, 0.35)])
def test_grid_gives_the_trace_of_the_dense_step(n, doppler, tolerance):
    link = fw.Link(n=n, channel=fw.PaperChannel(max_doppler=doppler)).double()
    frames, model = link.sample(6, 20, seeded()), dense.DenseLink(n)
    observation = fw.Mmse(link).observe(frames.received, frames.channel, frames.noise_variance)
    ours = observation.symbol_gain_and_error(observation.noise_variance)[1].mean(-1)
    for index in range(6):
        gains = np.linalg.svd(model.linear_model(dense_channel(frames, index)), compute_uv=False) ** 2
        assert ours[index] == pytest.approx(np.mean(0.01 / (gains + 0.01)), rel=tolerance)


def test_expected_distortion_leaves_what_it_says_and_less_than_the_means_own():
    link = fw.Link(ibo_db=4, xi=1, channel=fw.AwgnChannel()).double()
    frames, mean = link.sample(32, 20, seeded()), 0.7**0.5 * noise(32, 512, seed=1)
    observation = fw.Mmse(link).observe(0 * frames.received, frames.channel, frames.noise_variance)
    truth = observation.distortion(mean + 0.3**0.5 * noise(32, 512, seed=2))
    cleaned, remaining = cancel_distortion(observation, Gaussian(mean, torch.full((32, 1), 0.3)))
    left = (truth + cleaned).abs().square().mean()
    assert left == pytest.approx(float(remaining.mean()), rel=0.15)
    assert left < 0.9 * (truth - observation.distortion(mean)).abs().square().mean()


@pytest.mark.parametrize(("alpha", "xi", "qam"), list(itertools.product((0, 0.5, 1), (0.7, 1), (4, 64))))
def test_never_worse_than_mmse(alpha, xi, qam):
    for ibo_db, snr_db in ((0, 5), (0, 60), (20, 40), (20, 60)):
        link = fw.Link(n=128, alpha=alpha, xi=xi, qam=qam, ibo_db=ibo_db)
        receivers = {"ep": fw.Fused(fw.Ep(link)), "mmse": fw.Fused(fw.Mmse(link))}
        tally = fw.measure(fw.FrameSource(link, snr_db), receivers, fw.StopRule(64, 64))
        assert tally.bit_errors[0] <= 1.02 * tally.bit_errors[1] + 2


def test_gradcheck():
    link = fw.Link(n=8, qam=16).double()
    frames, receiver = link.sample(1, 20, seeded()), fw.Ep(link, layers=3, cg_steps=40, cg_tolerance=1e-13)

    def llr(received, gains, noise_variance):
        return receiver(received, fw.ChannelTaps(gains, frames.channel.delays), noise_variance).llr

    inputs = [part.clone().requires_grad_() for part in (frames.received, frames.channel.gains, frames.noise_variance)]
    assert torch.autograd.gradcheck(llr, inputs, fast_mode=True, atol=1e-5, rtol=1e-4)


def test_training_on_deep_fades_and_several_links_reaches_every_learned_part(tmp_path):
    words = ["receiver=ep", "receiver.layers=2", "receiver.cg_steps=8", "sampling=importance", "trainer.max_steps=6"]
    words += ["training.learning_rate=0.03", "training.validation_frames=64"]
    cases = "training.cases=[{qam:16,snr_db:[24,32]},{qam:16,n:48,ibo_db:0}]"
    cli("train", *SMALL_TRAINING, *words, cases, f"out={tmp_path}")
    weights = fw.load_receiver(tmp_path / "last.ckpt").own_weights()
    assert len(weights) == 7
    assert all(value.isfinite().all() and value.any() for value in weights.values())

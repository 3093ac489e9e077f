"""Receivers that are told nothing of the amplifier, the channel or either."""

import gc
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.receivers.estimation.amplifier_fit import gain_change
from ftnwaft.receivers.estimation.channel_fit import ChannelFit
from ftnwaft.receivers.estimation.tiles import Tiles
from ftnwaft.receivers.model.amplifier_terms import CURVE, amplifier_terms
from ftnwaft.receivers.model.messages import Gaussian
from tests.conftest import SMALL_TRAINING
from tests.helpers import RECEIVERS, cli, detect, noise, refusal, seeded

pytestmark = pytest.mark.filterwarnings("ignore:The pilot has the energy")


def blind_link(**settings):
    return fw.Link(receiver_amplifier=fw.LearnedAmplifier(), **settings)


@torch.no_grad()
def errors(receiver, frames):
    return int((detect(fw.FullReceiver(receiver), frames).bits != frames.bits).sum())


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi(rounds=2)])
def test_changing_the_amplifier_and_back_off_behind_its_back_changes_nothing(receiver, csi):
    true = blind_link(n=128, csi=csi, pilot_power="auto", amplifier=fw.SalehAmplifier(), ibo_db=6)
    other = blind_link(n=128, csi=csi, pilot_power="auto", amplifier=fw.SoftLimiter(3.0), ibo_db=-5)
    frames = true.sample(2, 35, seeded())
    ours, theirs = (detect(fw.FullReceiver(fw.Fused(receiver(link))), frames) for link in (true, other))
    assert torch.equal(ours.llr, theirs.llr) and (ours.bits != frames.bits).float().mean() < 0.1


@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi(fractional=True)])
def test_each_frame_stands_alone_at_any_level(csi):
    link = blind_link(n=128, csi=csi, pilot_power="auto").double()
    receiver, frames = fw.FullReceiver(fw.Ep(link, layers=4)), link.sample(3, 16, seeded())
    one = frames[1:2]
    alone = receiver(one.received * 1e-5, one.channel, one.noise_variance * 1e-10)
    assert_close(alone.llr[0], detect(receiver, frames).llr[1], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("model", "qam", "ibo_db"), [("ep", 64, 10), ("pa_ic_mlmp_wide", 16, 6)])
def test_learning_a_tube_removes_the_errors_that_assuming_rapp_leaves(model, qam, ibo_db):
    def receiver(link):
        return fw.Ep(link) if model == "ep" else fw.load_receiver(model, link)

    settings = {"qam": qam, "amplifier": fw.SalehAmplifier(), "ibo_db": ibo_db}
    wrong = fw.Link(receiver_amplifier=fw.RappAmplifier(), **settings)
    frames = wrong.sample(16, 42, seeded())
    assert 30 * errors(receiver(blind_link(**settings)), frames) < errors(receiver(wrong), frames)


def test_memory_is_learned_too():
    terms, weights = [(0, 0, 0), (2, 0, 0), (0, 0, 2), (2, 0, 2)], [(1, 0), (0.1, 0.15), (-0.2, 0), (0.05, 0.05)]
    settings = {"qam": 64, "amplifier": fw.MemoryPolynomial(terms, weights), "ibo_db": 8}
    memoryless = fw.Link(
        receiver_amplifier=fw.MemoryPolynomial([(0, 0, 0), (0, 0, 2)], [(1, 0), (-0.15, 0)]), **settings
    )
    frames = memoryless.sample(16, 48, seeded())
    assert 30 * errors(fw.Ep(blind_link(**settings)), frames) < errors(fw.Ep(memoryless), frames)


def errors_known_and_learned(**settings):
    assumed = (None, fw.LearnedAmplifier())
    links = [fw.Link(qam=16, ibo_db=6, receiver_amplifier=one, **settings) for one in assumed]
    frames = links[0].sample(24, 38, seeded())
    return [errors(fw.Ep(link), frames) for link in links]


def test_subcarriers_that_the_pulses_do_not_send_leave_the_learned_gain_alone():
    known, learned = errors_known_and_learned(modulator=fw.Ofdm(256), n=256, xi=0.64, channel=fw.AwgnChannel())
    assert learned < 1.2 * known


def test_symbols_that_compression_hides_are_not_taken_for_noise(monkeypatch):
    measure = partial(errors_known_and_learned, n=96, xi=0.62, rolloff=0.24, antennas=2)
    learned = measure()[1]
    monkeypatch.setattr("ftnwaft.receivers.estimation.joint.CERTAIN_VARIANCE", 1e9)
    assert 1.5 * learned < measure()[1]


def test_the_learned_gain_does_not_swing_beside_a_detector_that_extrapolates():
    settings = {"modulator": fw.Ofdm(256), "n": 256, "xi": 0.64, "qam": 16, "channel": fw.AwgnChannel()}
    told = fw.Link(**settings)
    receiver = fw.Ep(blind_link(**settings), layers=20, learn=["extrapolation"])
    receiver.extrapolation.offset.data += 0.56  # a factor of 1.4, as training chooses on such links
    frames = told.sample(16, 38, seeded())
    assert errors(receiver, frames) < 1.2 * errors(fw.Ep(told), frames)


@pytest.mark.parametrize("variance", [1e-4, 0.04])
def test_one_step_finds_the_gain_whether_or_not_the_symbols_are_certain(variance):
    qam = fw.Link(qam=16).constellation
    sent = qam(torch.randint(2, (1, 400_000), generator=seeded())).to(torch.complex128)
    gain_error = 0.02 + 0.02j
    mean = (1 + gain_error) * sent + variance**0.5 * noise(*sent.shape)
    message = Gaussian(mean, torch.full_like(mean.real, variance))
    found = gain_change(message, Gaussian(*qam.posterior(*message)))
    assert complex(found) == pytest.approx(gain_error, rel=0.15)


def errors_on_tdl_c(qam, snr_db, untrained_layers):
    """Of ep_blind, and of untrained ep."""
    link = blind_link(qam=qam, channel=fw.TdlChannel(), csi=fw.EstimatedCsi(retries=0), pilot_power="auto")
    frames, trained = link.sample(16, snr_db, seeded()), fw.load_receiver("ep_blind", link)
    return errors(trained, frames), errors(fw.Ep(link, layers=untrained_layers), frames)


def test_16_qam_on_tdl_c_with_nothing_known():
    assert errors_on_tdl_c(16, 36, untrained_layers=20) == (0, 0)


def test_training_saves_most_of_message_passings_errors():
    link = blind_link(n=256, qam=16, csi=fw.EstimatedCsi(retries=0), pilot_power="auto")
    frames, trained = link.sample(16, 36, seeded()), fw.load_receiver("pa_ic_mlmp_blind", link)
    assert 3 * errors(trained, frames) < errors(fw.PaIcMlmp(link, layers=trained.layers), frames)


def test_the_curves_terms_are_orthonormal_and_hold_no_gain():
    waveform = noise(1, 400_000)
    columns = torch.cat([waveform, amplifier_terms(waveform, 4)[0, CURVE]])
    assert_close(columns @ columns.mH / 400_000, torch.eye(6, dtype=columns.dtype), atol=0.03, rtol=0)


@pytest.mark.parametrize("n", [37, 128])
def test_tiles_keep_the_energy_and_join_up_again(n):
    signal = noise(2, n)
    tiles = Tiles(n, 5, 1, signal)
    assert_close(tiles.split(signal).abs().square().sum((1, 2)), signal.abs().square().sum(1))
    assert_close(tiles.join(tiles.split(signal)), signal)


def test_fitted_taps_are_the_physical_channel_with_those_paths():
    link = fw.Link(n=64, amplifier=fw.LinearAmplifier(), ibo_db=0).double()
    frames, bounds = link.sample(1, 20, seeded()), fw.EstimatedCsi(3, 0.0, True)
    transmitter = fw.Ep(link).transmitter_model_for(frames.received)
    fit = ChannelFit(transmitter, bounds, Tiles(64, 3, 0, frames.received), frames.received)
    fit.weights = noise(1, 1, 7)
    paths = fw.Paths(fit.fading()[..., 0], torch.arange(7)[None] / 2, torch.zeros(1, 7))
    taps, samples, probe = fit.taps(), link.modulate(frames.symbols), noise(1, 64, seed=1)
    expected = link.propagate(frames.symbols, paths)
    assert_close(taps.forward(samples), expected, atol=0.01, rtol=0)
    assert_close(transmitter.arrival(taps, waveform := transmitter.shaped(samples)), expected, atol=0.01, rtol=0)
    assert_close(expected.conj() @ probe.T, samples.conj() @ taps.adjoint(probe).T, atol=0.05, rtol=0)
    assert_close(
        transmitter.arrival(taps, waveform).conj() @ probe.T, waveform.conj() @ transmitter.departure(taps, probe).T
    )


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi(rounds=2, fractional=True)])
def test_silence_noise_and_no_noise_give_finite_llrs(receiver, csi):
    link = blind_link(n=64, qam=16, csi=csi)
    snr_db = torch.tensor([-60, 300, torch.inf, 20, torch.inf])
    drawn = link.sample(5, snr_db, seeded())
    drawn.paths.gains[3:] = 0
    assert detect(fw.FullReceiver(receiver(link)), link(drawn.bits, snr_db, seeded(), drawn.paths)).llr.isfinite().all()


def test_setups_that_will_fail_are_pointed_out(capsys):
    with pytest.warns(UserWarning, match="16-QAM.*error floor"):
        fw.Link(qam=16, channel=fw.TdlChannel(), csi=fw.EstimatedCsi(), pilot_power=0.08)
    with pytest.warns(UserWarning, match="64-QAM.*error floor"):
        fw.Link(qam=64, csi=fw.EstimatedCsi(), pilot="superimposed")
    with pytest.warns(UserWarning, match="single carrier"):
        fw.Link(qam=16, alpha=0, csi=fw.EstimatedCsi(), pilot="superimposed")
    with pytest.warns(UserWarning, match="symbols are few"):
        fw.Link(n=64, qam=16, csi=fw.EstimatedCsi(), pilot_power="auto")
    turning = {"amplifier": fw.RappAmPmAmplifier(phase_deg=120, phase_knee=0.5)}
    with pytest.warns(UserWarning, match="quarter turn"):
        blind_link(pilot_power=0, **turning)
    link = blind_link(**turning)
    assert errors(fw.Ep(link), link.sample(4, 40, seeded())) == 0
    textbook = ["modulator=ofdm", "link.pilot=symbols", "csi=estimated", "csi.estimator=textbook"]
    assert "csi.estimator=auto" in refusal(capsys, "evaluate", *textbook, "receiver_amplifier=learned")


def test_training_learns_the_estimators_values_and_the_pilots_share(tmp_path):
    words = ["receiver=ep", "receiver.learn=[estimation]", "csi=estimated", "receiver_amplifier=learned", "link.n=128"]
    words += [
        "csi.fractional=true",
        "link.pilot_power=0.08",
        "waveform.learn=[pilot_power]",
        "training.batch_size=8",
        "training.validation_frames=8",
    ]
    cli("train", *SMALL_TRAINING, *words, "trainer.max_steps=8", f"out={tmp_path}")
    trained = fw.load_receiver(tmp_path / "last.ckpt")
    assert trained.link.pilot_power > 0.1, "8% is too little for so short a frame"
    unmoved = {name for name, weight in trained.own_weights().items() if not weight.any()}
    assert unmoved == {"gain_step.offset"}


def test_a_training_step_leaves_no_estimator_behind():
    link = blind_link(n=64, csi=fw.EstimatedCsi())
    receiver, frames = fw.FullReceiver(fw.Ep(link, layers=3, learn=["damping"])), link.sample(1, 20, seeded())
    receiver.by_layer(frames.received, None, None)[-1].llr.sum().backward()
    gc.collect()
    assert not [one for one in gc.get_objects() if type(one) is ChannelFit]


def test_detect_learns_the_amplifier_of_frames_made_elsewhere(tmp_path):
    frames = fw.Link(qam=16, amplifier=fw.SalehAmplifier(), ibo_db=7).sample(2, 40, seeded())
    arrays = {name: getattr(frames.paths, name).numpy() for name in ("gains", "delays", "dopplers")}
    np.savez(tmp_path / "in.npz", received=frames.received.numpy(), noise_variance=1e-4, **arrays)
    words = ["receiver=ep", "link.qam=16", "receiver_amplifier=learned"]
    cli("detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz", *words)
    assert np.array_equal(np.load(tmp_path / "out.npz")["bits"], frames.bits)

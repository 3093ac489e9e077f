"""Training on links that are drawn at random, and what a checkpoint says outside them."""

import math
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
import yaml
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ftnwaft as fw
from ftnwaft.experiments.runs.train import _build_module
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.train import training_settings
from ftnwaft.numerics.randomness import Stream
from ftnwaft.receivers.unfolding.gradient_limit import with_limited_gradient
from ftnwaft.training.frames import FrameStream, decoder_llrs
from ftnwaft.training.loss import detection_loss, drift
from tests.conftest import SMALL_TRAINING
from tests.helpers import FIXTURES, cli, refusal, seeded, settings
from tests.training.test_train import same_weights

CASES = (
    "training.cases=[{xi:{range:[0.7,0.9]},antennas:{range:[1,2]},alpha:{range:[0,0.5]},snr_db:[10,20],"
    "modulator:{choice:[waft,{_target_:ftnwaft.Ofdm,symbols:{choice:[1,2,3]}}]},amplifier:{smoothness:{range:[1,3]}}}]"
)
SHORT = [*SMALL_TRAINING, CASES, "training.batch_size=8", "training.validation_frames=48", "training.prior_share=0.5"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("random")
    cli("train", *SHORT, "trainer.max_steps=6", f"out={folder}")
    return folder


def test_each_batch_has_its_own_link_from_the_ranges_and_choices(capsys):
    stream = FrameStream(settings(capsys, "train", *SHORT, "training.batch_size=1"))
    batches = [stream.batch(Stream.TRAINING, index) for index in range(200)]
    links = [batch.source.link for batch in batches]
    xi = np.sort([link.pulses.xi for link in links])
    assert np.abs(xi - np.linspace(0.7, 0.9, 200)).max() < 0.02 and xi[0] >= 0.7 and xi[-1] <= 0.9
    assert 80 < Counter(link.antennas for link in links)[2] < 120
    assert {link.modulator.blocks for link in links} == {1, 2}, "3 does not divide 32, so it is drawn again"
    assert max(link.modulator.alpha for link in links if isinstance(link.modulator, fw.Waft)) <= 0.5
    assert len({link.amplifier.smoothness for link in links}) == 200
    assert 80 < sum(len(batch.prior) for batch in batches) < 120
    assert stream.batch(Stream.VALIDATION, 0).source.link.pulses.xi not in xi


def test_the_decoders_llrs_of_training_are_true_probabilities():
    bits = torch.randint(2, (512, 512), generator=seeded())
    llr = decoder_llrs(bits, seeded(1))
    assert torch.sigmoid(-llr.abs()).sum() / ((llr > 0) != bits).sum() == pytest.approx(1, abs=0.02)


@torch.no_grad()
def test_the_loss_weights_each_half_of_the_layers_as_it_is_told():
    receiver = fw.Ep(fw.Link(n=32, qam=16), layers=5)
    frames = receiver.link.sample(8, 22, seeded())
    layers = list(receiver.iterate(receiver.observe(frames.received, frames.channel, frames.noise_variance)))
    alone = [float(detection_loss([one], frames, receiver, earlier_layers=0, focus=0.5)) for one in layers]
    expected = alone[-1] + 0.2 * sum(alone[2:]) / 3 + 0.7 * sum(alone[:2]) / 2
    found = detection_loss(layers, frames, receiver, earlier_layers=0.2, focus=0.5, first_layers=0.7)
    assert float(found) == pytest.approx(expected, rel=1e-5)


@torch.no_grad()
def test_drift_sums_the_squared_log_ratios_to_the_untrained_values():
    receiver = fw.Ep(fw.Link(n=32), layers=2, learn=["prior", "damping"], early_stop=False)
    receiver.prior.offset[0] = math.log(7)  # from 1 of 8 to 4 of 8
    receiver.damping.offset[:] = -math.log(4)  # from 0.8 to 0.5
    frames = receiver.link.sample(3, 10, seeded())
    layers = list(receiver.iterate(receiver.observe(frames.received, frames.channel, frames.noise_variance)))
    assert float(drift(layers, receiver)) == pytest.approx(math.log(4) ** 2 / 2 + math.log(0.5 / 0.8) ** 2, rel=1e-5)
    with pytest.raises(fw.InputError, match="needs per-layer values"):
        drift([one._replace(values=None) for one in layers], receiver)


@torch.no_grad()
def test_drift_leaves_out_values_that_are_fixed_at_zero_or_only_reported():
    receiver = fw.Ep(fw.Link(n=32), layers=1, residual=0, learn=["prior"])
    receiver.prior.offset[0] = math.log(7)
    frames = receiver.link.sample(3, 10, seeded())
    (layer,) = receiver.iterate(receiver.observe(frames.received, frames.channel, frames.noise_variance))
    for one in (layer, layer._replace(values=layer.values | {"own": torch.tensor(3.0)})):
        assert float(drift([one], receiver)) == pytest.approx(math.log(4) ** 2, rel=1e-5)


def test_the_anchor_keeps_training_near_the_untrained_receiver(tmp_path):
    def moved(anchor):
        folder = tmp_path / str(anchor)
        cli("train", *SMALL_TRAINING, f"training.anchor={anchor}", "trainer.max_steps=12", f"out={folder}")
        return fw.load_receiver(folder / "last.ckpt").damping.offset.abs().mean()

    assert 3 * moved(100) < moved(0)


def test_it_resumes_to_the_same_weights_and_shows_its_worst_links(run, tmp_path, capsys):
    cli("train", *SHORT, "trainer.max_steps=3", f"out={tmp_path}")
    capsys.readouterr()
    cli("train", "--resume", tmp_path, "trainer.max_steps=6")
    assert same_weights(tmp_path / "last.ckpt", run / "last.ckpt")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "case 1: xi=" in line]
    ratios = [(int(row[0]) + 5) / (int(row[1]) + 5) for row in rows]
    assert len(rows) == 5 and ratios == sorted(ratios, reverse=True) and ratios[0] > ratios[-1]
    assert any("worst link" in tag for tag in EventAccumulator(str(run)).Reload().Tags()["scalars"])


def test_saved_settings_give_the_same_run(tmp_path, capsys):
    first = settings(capsys, "train", "experiment=any_link")
    (tmp_path / "saved.yaml").write_text(yaml.safe_dump(first))
    assert settings(capsys, "train", "--config", tmp_path / "saved.yaml") == first


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("{xi:{range:[0.5,1.2]}}", "xi=1.2 is not allowed"),
        ("{xi:{range:[0.9,0.5]}}", "lower end first"),
        ("{xi:{range:0.5}}", "{range:[LOW,HIGH]}"),
        ("{xi:{choice:[]}}", "{choice:[A,B"),
        ("{xi:{low:0.5}}", "xi="),
        ("{qam:{range:[4,64]}}", "{choice:[4,16,64,256]}"),
        ("{n:{range:[32,64.5]}}", "whole number"),
        ("{range:[1,2]}", "use a list"),
        ("{modulator:{range:[1,2]}}", "modulator"),
        ("{modulator:{choice:[ofdm,otsf]}}", "otfs"),
        ("{channel:{paths:{range:[0,3]}}}", "channel.paths=0"),
        ("{choice:[{xi:0.8},{alfa:1}]}", "alpha"),
        ("{n:{choice:[4,5]}}", "longest delay"),
    ],
)
def test_mistakes_in_a_draw(case, words, tmp_path, capsys):
    assert words in refusal(capsys, "train", f"training.cases=[{case}]", f"out={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()


def said_by(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return " ".join(str(one.message) for one in caught if "was not trained on" in str(one.message))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"antennas": 2, "xi": 0.75, "amplifier": fw.RappAmplifier(smoothness=3)}, None),
        ({"modulator": fw.Ofdm(32, 2), "alpha": 0.9}, None),
        ({"xi": 0.95, "antennas": 4}, "link.xi=0.95 (only 0.7 to 0.9); link.antennas=4 (only 1 to 2)"),
        ({"modulator": fw.Otfs(32), "alpha": 0.9}, "modulator=Otfs (only Waft, Ofdm)"),
        ({"amplifier": fw.RappAmplifier(smoothness=5)}, "amplifier.smoothness=5 (only 1 to 3)"),
        ({"channel": fw.PaperChannel(max_doppler=2)}, "channel.max_doppler=2 (only 1)"),
        ({"pilot_power": 0.1, "beta": 0.2}, "link.pilot_power=0.1 (only auto); link.beta=0.2 (only null)"),
    ],
)
def test_load_receiver_warns_outside_the_ranges_alone(run, changes, words):
    link = fw.Link(**{"n": 32, "ibo_db": 2, "alpha": 0.3, "xi": 0.9} | changes)
    said = said_by(lambda: fw.load_receiver(run / "best.ckpt", link))
    assert f"trained on {words}." in said if words else not said


def test_evaluate_and_detect_warn_too(run, tmp_path, capsys):
    words = [f"--checkpoint={run / 'best.ckpt'}", "link.alpha=0.2", "link.xi=0.8", "link.antennas=3"]
    briefly = ["receivers=[learned]", "snr_db=[10,30]", "stop.max_frames=64", "save_worst=1", f"out={tmp_path / 'a'}"]
    said = said_by(lambda: cli("evaluate", *words, *briefly))
    assert "trained on link.antennas=3 (only 1 to 2); snr_db=30 (only 10 to 20)." in said
    assert "Differs" not in capsys.readouterr().out, "ξ and α lie in the ranges"
    frames = min((tmp_path / "a" / "worst").iterdir())
    said = said_by(lambda: cli("detect", frames, words[0], "--output", tmp_path / "b.npz"))
    assert "trained on link.antennas=3 (only 1 to 2)." in said


def test_a_setting_that_a_checkpoint_lacks_counts_as_its_default(tmp_path, capsys):
    words = [f"--checkpoint={FIXTURES / 'v1' / 'train' / 'best.ckpt'}", "link.antennas=2", "snr_db=20"]
    said = said_by(lambda: cli("evaluate", *words, "receivers=[learned]", "stop.max_frames=1", f"out={tmp_path}"))
    assert "link.antennas=2 (only 1)" in said
    assert "Differs from training: link.antennas=2 (was 1)." in capsys.readouterr().out


def test_no_frame_pulls_harder_than_the_limit(tmp_path):
    values = torch.zeros(2, 2, requires_grad=True)
    (with_limited_gradient(values, 1.0) * torch.tensor([[300, 400], [0.3, 0.4]])).sum().backward()
    torch.testing.assert_close(values.grad, torch.tensor([[0.6, 0.8], [0.3, 0.4]]))

    def pull(limit):
        words = [*SMALL_TRAINING, "receiver=ep", "receiver.learn=[control]", f"training.frame_gradient={limit}"]
        module = _build_module(training_settings(Composer("train"), Overrides.parse(words)))
        module.log, module.trainer = lambda *_, **__: None, Trainer(logger=False, default_root_dir=tmp_path)
        module.training_step(None, 0).backward()
        return module.receiver.damping.offset.grad.abs().max()

    assert pull(1e-6) <= 1e-6 < pull("null") / 10

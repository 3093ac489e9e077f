"""The receive loop, and receivers and estimators that users build from the public blocks."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ftnwaft as fw
from tests.helpers import FIXTURES, ROOT, cli, detect, rows_of, seeded
from tests.test_project import blocks

pytestmark = pytest.mark.filterwarnings("ignore:.*error floor")
EXAMPLE = ROOT / "examples" / "oamp"


def documented(name):
    names = {"__name__": "example"}
    exec(next(block for block in blocks(ROOT / "docs" / "api.md", "python") if f"class {name}" in block), names)
    return names[name]


@pytest.fixture
def oamp(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    from oamp import Oamp

    return Oamp


def lost(kind, link, snr_db, frames=48):
    return fw.measure(fw.FrameSource(link, snr_db), {"": kind(link)}, fw.StopRule(frames, frames)).frame_errors[0]


def test_a_receiver_that_never_mentions_a_prior_iterates_with_the_decoder():
    once, thrice = (lost(documented("GradientSteps"), fw.Link(n=128, code=fw.LdpcCode(0.5, n)), 14) for n in (1, 3))
    assert thrice < 0.5 * once


def test_the_example_iterates_with_the_decoder_and_estimates(oamp):
    once, thrice = (lost(oamp, fw.Link(n=128, qam=16, xi=0.7, code=fw.LdpcCode(0.6, n)), 20) for n in (1, 3))
    assert thrice < 0.8 * once
    assert lost(oamp, fw.Link(csi=fw.EstimatedCsi()), 35, 4) == 0
    assert len((EXAMPLE / "oamp.py").read_text("utf-8").splitlines()) < 50


def test_the_example_trains_and_shows_its_values(oamp, tmp_path):
    words = ["receiver=oamp", "receiver.layers=3", "link.n=64", "link.qam=16", "training.snr_db=[28,34]"]
    run = fw.train(*words, "trainer.max_steps=30", "training.validation_frames=128", config_dir=EXAMPLE, out=tmp_path)
    trained = fw.load_receiver(run.checkpoint, trust=["oamp.Oamp"])
    receivers = {"trained": trained, "untrained": oamp(trained.link, layers=3)}
    tally = fw.measure(fw.FrameSource(trained.link, 31), receivers, fw.StopRule(4096, 4096))
    assert tally.ratio("trained", "untrained").high < 1
    tags = " ".join(EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"])
    assert all(name in tags for name in ("damping", "variance", "feedback"))


def test_the_documented_estimator_plugs_into_the_command_line(tmp_path, monkeypatch):
    page = ROOT / "docs" / "api.md"
    (tmp_path / "my_estimators.py").write_text(next(one for one in blocks(page, "python") if "fw.Estimator" in one))
    (tmp_path / "csi").mkdir()
    (tmp_path / "csi" / "static.yaml").write_text(next(one for one in blocks(page, "yaml") if "estimator" in one))
    monkeypatch.syspath_prepend(tmp_path)
    words = [
        "csi=static",
        "channel.max_doppler=0",
        "receivers=[mmse,ep]",
        "code=ldpc",
        "code.iterations=2",
        "snr_db=25",
    ]
    command = [
        "evaluate",
        "--config-dir",
        tmp_path,
        *words,
        "csi.rounds=3",
        "stop.max_frames=8",
        f"out={tmp_path / 'run'}",
    ]
    cli(*command)
    cli("evaluate", "--resume", tmp_path / "run", "--trust=my_estimators.StaticLeastSquares")
    cli(*command)
    assert {(row["estimator"], row["bit_errors"]) for row in rows_of(tmp_path / "run")} == {("StaticLeastSquares", "0")}


@pytest.mark.parametrize("settings", [{}, {"modulator": fw.Ofdm(128, 2), "pilot_power": 0.2}], ids=["waft", "guards"])
def test_an_estimator_is_offered_the_signal_that_the_true_taps_turn_into_the_samples(settings):
    link = fw.Link(n=128, csi=fw.EstimatedCsi(), channel=fw.PaperChannel(max_doppler=0.1), **settings)
    frames = link.sample(2, 100, seeded())

    class Oracle(fw.Estimator):
        def estimate(self, belief, last):
            sent = self.sent(fw.Gaussian(frames.symbols, torch.zeros(2, 1)), frames.channel.delays)
            assert (frames.received - (frames.channel.gains * sent).sum(1)).norm() < 0.01 * frames.received.norm()
            return fw.Estimate(frames.channel, torch.full((2,), 1e-4))

    assert torch.equal(
        fw.FullReceiver(fw.Ep(link), fw.EstimatedCsi(estimator=Oracle))(frames.received).bits, frames.bits
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (tuple, "must return Estimate"),
        (lambda found: found._replace(channel=found.channel.scaled(torch.full((2, 1), torch.nan))), "not finite"),
        (lambda found: found._replace(channel=found.channel[:1]), r"use complex \[2, 6, 128\]"),
        (lambda found: found._replace(state={"power": torch.ones(6)}), "power without a row"),
    ],
)
def test_an_estimators_mistake_is_named(change, cause):
    link = fw.Link(n=128, csi=fw.EstimatedCsi())
    frames = link.sample(2, 20, seeded())

    class Mistaken(fw.Estimator):
        def estimate(self, belief, last):
            assert self.doppler_basis().shape[1] == 128
            return change(fw.Estimate(frames.channel, frames.noise_variance))

    with pytest.raises(fw.InputError, match=f"Mistaken.estimate .*{cause}"):
        fw.FullReceiver(fw.Mmse(link), fw.EstimatedCsi(estimator=Mistaken))(frames.received)


def test_a_later_pass_gets_the_estimate_of_its_own_frames():
    link = fw.Link(n=64, channel=fw.AwgnChannel(), pilot_power=0.1, code=fw.LdpcCode(iterations=2))
    frames = link.sample(4, torch.tensor([30, -5, 30, -5]), seeded())
    given = []

    class Counting(fw.Estimator):
        uses_symbols = False

        def estimate(self, belief, last):
            given.append(last)
            taps = fw.ChannelTaps(torch.ones_like(self.received)[:, None], (0,))
            place = last.state["place"] + 10 if last else torch.arange(4)
            return fw.Estimate(taps, frames.noise_variance[place % 10], state={"place": place})

    found = fw.FullReceiver(fw.Ep(link), fw.EstimatedCsi(estimator=Counting)).receive(frames.received)
    assert given[0] is None and given[1].state["place"].tolist() == [1, 3]
    assert found.estimate.state["place"].tolist() == [0, 11, 2, 13]
    assert found.checks_hold.tolist() == [True, False, True, False]


@pytest.mark.parametrize("settings", [{"csi": fw.EstimatedCsi()}, {"receiver_amplifier": fw.LearnedAmplifier()}])
@torch.no_grad()
def test_the_estimate_that_comes_back_is_the_last_one(settings):
    link = fw.Link(n=256, **settings)
    frames = link.sample(6, 30, seeded())
    given = frames.received, frames.channel, frames.noise_variance
    ep = fw.Ep(link, early_stop=False)
    plain, fused = (fw.FullReceiver(one).receive(*given).estimate for one in (ep, fw.Fused(ep)))
    true = frames.channel.gains * (1 if link.csi else link.calibration().gain)
    for found in (plain, fused):
        assert (found.channel.gains - true).norm() < 0.05 * true.norm()
        assert found.noise_variance.mean() == pytest.approx(1e-3, rel=0.3)
    assert (fused.channel.gains - plain.channel.gains).norm() < 0.005 * true.norm()


def test_detect_saves_its_estimate(tmp_path):
    frames = fw.Link(csi=fw.EstimatedCsi()).sample(2, 35, seeded())
    np.savez(tmp_path / "in.npz", received=frames.received.numpy())
    cli("detect", tmp_path / "in.npz", "--output", tmp_path / "out.npz", "csi=estimated", "--save-estimate")
    saved = np.load(tmp_path / "out.npz")
    assert tuple(saved["tap_delays"]) == frames.channel.delays
    assert np.linalg.norm(saved["taps"] - frames.channel.gains.numpy()) < 0.05 * frames.channel.gains.norm()


@pytest.mark.parametrize("settings", [{}, {"modulator": fw.Ofdm(64)}])
def test_layer_values_are_those_that_the_estimator_runs_with(settings, monkeypatch):
    from ftnwaft.receivers.estimation import joint

    link = fw.Link(n=64, csi=fw.EstimatedCsi(retries=0), **settings)
    receiver, used, tuning_of = fw.Ep(link, layers=2, learn=["estimation"]), [], joint.tuning_of
    monkeypatch.setattr(joint, "tuning_of", lambda *given: used.append(tuning_of(*given)) or used[-1])
    for one in (receiver, fw.Ep(link, layers=2)):
        detect(fw.FullReceiver(one), link.sample(1, 10, seeded()))
        shown = {name: receiver.layer_values()[name][1].item() for name in used[-1]._fields}
        assert {name: torch.as_tensor(value).item() for name, value in used[-1]._asdict().items()} == pytest.approx(
            shown
        )


def test_a_released_training_keeps_its_estimators_weights(tmp_path):
    stored = torch.load(FIXTURES / "8254713" / "train" / "last.ckpt")["ftnwaft"]["weights"]["revival.offset"]
    run = fw.train("trainer.max_steps=7", resume=FIXTURES / "8254713" / "train", out=tmp_path)
    now = torch.load(run.folder / "last.ckpt")["ftnwaft"]["weights"]["power_floor.offset"]
    assert (now - stored).norm() < 0.4 * stored.norm()

"""Receivers, links and modulators put together in ways that the defaults do not."""

import numpy as np
import pytest
import torch
from torch import nn

import ftnwaft as fw
from ftnwaft.link.transmitter import Transmitter
from tests.conftest import SMALL_TRAINING
from tests.helpers import RECEIVERS, cli, detect, rows_of, seeded


class Afdm(fw.Modulator):
    """From the textbook formula, with c₁ = −β and c₂ = β: the WAFT at α = 1, as one branch."""

    def __init__(self, n):
        super().__init__(n)
        k, beta = np.arange(n), 7 / (2 * n)
        self.matrix = torch.tensor(np.exp(2j * np.pi * (beta * (k**2 - k[:, None] ** 2) + k * k[:, None] / n)) / n**0.5)

    def forward(self, symbols):
        return symbols @ self.matrix.T

    def adjoint(self, samples):
        return samples @ self.matrix.conj()


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_a_modulator_with_one_branch_serves_every_receiver(receiver):
    ours, theirs = fw.Link(n=32, alpha=1, xi=1).double(), fw.Link(n=32, modulator=Afdm(32)).double()
    expected, found = (detect(fw.Fused(receiver(link)), link.sample(4, 14, seeded())) for link in (ours, theirs))
    torch.testing.assert_close(found.llr, expected.llr, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("wrap", [fw.Fused, fw.FullReceiver, lambda one: fw.FullReceiver(fw.Fused(one))])
def test_on_moves_the_receivers_inside_too(wrap):
    first, second = fw.Link(n=64), fw.Link(n=64, qam=16)
    receiver, frames = wrap(fw.Ep(first)), second.sample(2, 50, seeded())
    assert torch.equal(detect(receiver.on(second), frames).bits, frames.bits)
    assert detect(receiver, frames).bits.shape == (2, 128)


def test_on_takes_the_new_links_estimation():
    link = fw.Link(csi=fw.EstimatedCsi())
    frames = link.sample(1, 40, seeded())
    assert torch.equal(fw.FullReceiver(fw.Ep(fw.Link())).on(link)(frames.received).bits, frames.bits)


def test_the_receiver_that_is_named_is_the_one_that_is_measured():
    class Silent(fw.Ep):
        def forward(self, *arguments):
            return fw.Detection(*map(torch.zeros_like, super().forward(*arguments)))

    class Unchanged(fw.Ep):
        def forward(self, received, channel, noise_variance):
            return super().forward(received.clone(), channel, noise_variance)

    link = fw.Link(csi=fw.EstimatedCsi())
    receivers = {"ep": fw.Ep(link), "unchanged": Unchanged(link), "one": fw.Ep(link, layers=1)}
    receivers["two"] = fw.Ep(link, layers=2)
    tally = fw.measure(fw.FrameSource(link, 30), receivers | {"silent": Silent(link, layers=2)}, fw.StopRule(8, 8))
    ep, unchanged, one_layer, two_layers, silent = tally.bit_errors
    assert ep == unchanged == 0 and one_layer > 2 * two_layers and silent > 0.45 * 8 * 1024
    first_try = fw.FullReceiver(receivers["one"], fw.EstimatedCsi(retries=0))
    llr = first_try(fw.FrameSource(link, 30).block(0)[:8].received).llr
    doubtful = int((torch.sigmoid(-llr.abs()).mean(-1) > 0.004).sum())
    assert tally.retried[[0, 1, 2, 4]].tolist() == [0, 0, doubtful, 8] == [0, 0, 5, 8]


@pytest.mark.parametrize("retries", [0, 1])
def test_results_record_the_retries(retries, tmp_path):
    words = ["csi=estimated", f"csi.retries={retries}", "receivers=[ep]", "receiver.layers=2", "snr_db=10"]
    cli("evaluate", *words, "stop.max_frames=4", f"out={tmp_path}")
    (row,) = rows_of(tmp_path)
    assert (int(row["retries"]), float(row["retried_share"])) == (retries, retries)


class Guess(fw.RappAmplifier):
    def __init__(self):
        super().__init__(nn.Parameter(torch.tensor(1.6)))


def test_an_assumed_amplifier_is_trained_cheaply_saved_and_kept_from_other_receivers(tmp_path, monkeypatch):
    (tmp_path / "amplifier").mkdir()
    (tmp_path / "amplifier" / "guess.yaml").write_text(f"_target_: {__name__}.Guess")
    calls, full = [], Transmitter.calibration_waveform
    monkeypatch.setattr(Transmitter, "calibration_waveform", lambda link: calls.append(link) or full(link))
    words = [f"--config-dir={tmp_path}", "receiver_amplifier=guess", "receiver=ep", "link.qam=16", "training.snr_db=36"]
    words += ["training.cases=[{ibo_db:0},{ibo_db:1}]"]
    cli("train", *SMALL_TRAINING, *words, "trainer.max_steps=20", f"out={tmp_path / 'run'}")
    assert len(calls) < 6
    link = fw.Link(n=32, receiver_amplifier=Guess())
    trained = fw.load_receiver(tmp_path / "run" / "last.ckpt", link, trust=[f"{__name__}.Guess"])
    last = torch.load(tmp_path / "run" / "last.ckpt")["state_dict"]["trained.0.link.receiver_amplifier.saturation"]
    assert trained.trained_amplifier.saturation == last != 1.6 == link.receiver_amplifier.saturation
    frames = link.sample(4, 20, seeded())
    torch.testing.assert_close(detect(fw.Fused(trained), frames).llr, detect(trained, frames).llr, atol=0.05, rtol=0.02)
    assert not torch.allclose(
        *(one.observe(frames.received, frames.channel, 0.01).distortion_power for one in (trained, fw.Ep(link))),
        rtol=0.2,
    )

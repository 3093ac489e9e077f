"""One transmit chain: whatever is added to it reaches every user of it."""

import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.factory import build_link, build_receiver
from ftnwaft.radio.burst import Burst
from tests.helpers import cli, detect, plain_link, refusal, rows_of, seeded


class Scaled(fw.Stage):
    def __init__(self, factor=0.5, before="back_off"):
        super().__init__()
        self.factor, self.before = factor, before

    def forward(self, signal, link):
        return self.factor * signal


class Clipper(fw.Stage):
    def __init__(self, level=1.0, before="back_off"):
        super().__init__()
        self.level, self.before = level, before

    def forward(self, signal, link):
        return fw.SoftLimiter(self.level)(signal)


def received(link):
    return link.sample(3, 300, seeded()).received


@pytest.mark.parametrize("before", ["guard", "back_off", "amplifier"])
@pytest.mark.parametrize("modulator", [None, fw.Ofdm(64, symbols=2)], ids=["waft", "ofdm"])
def test_a_gain_in_any_place_is_a_back_off(before, modulator):
    staged = fw.Link(n=64, modulator=modulator, ibo_db=-2, stages=[Scaled(10**-0.3, before)]).double()
    plain = fw.Link(n=64, modulator=modulator, ibo_db=4, bussgang="measured").double()
    assert_close(received(staged), received(plain))
    assert fw.measure_emissions(staged)[:4] == pytest.approx(fw.measure_emissions(plain)[:4])
    assert fw.measure_papr(staged, 200).level(0.1).value == pytest.approx(
        fw.measure_papr(plain, 200).level(0.1).value, abs=0.05
    )
    frames = plain.sample(3, 15, seeded())
    assert_close(detect(fw.Ep(staged), frames).llr, detect(fw.Ep(plain), frames).llr, atol=1e-3, rtol=1e-3)


def test_a_clipper_ahead_of_a_linear_amplifier_is_a_limiter():
    class Overridden(fw.Link):
        def waveform(self, symbols):
            return fw.SoftLimiter()(super().waveform(symbols))

    settings = {"n": 64, "ibo_db": 0, "amplifier": fw.LinearAmplifier()}
    limiter = fw.Link(n=64, ibo_db=0, amplifier=fw.SoftLimiter())
    for link in (fw.Link(**settings, stages=[Clipper()]), Overridden(**settings)):
        assert_close(received(link), received(limiter))
        assert fw.measure_emissions(link)[:2] == pytest.approx(fw.measure_emissions(limiter)[:2], abs=1e-3)


@pytest.mark.parametrize("before", ["guard", "back_off", "amplifier"])
@pytest.mark.parametrize("wrap", [lambda receiver: receiver, fw.Fused], ids=["torch", "fused"])
def test_ep_cancels_a_stage(before, wrap):
    link = plain_link(n=256, qam=64, ibo_db=0, pilot_power=0.1, stages=[Clipper(1.5, before)])
    frames = link.sample(8, 45, seeded())
    assert (detect(fw.Mmse(link), frames).bits != frames.bits).sum() > 30
    assert torch.equal(detect(wrap(fw.Ep(link)), frames).bits, frames.bits)


def test_a_burst_in_stretches_is_the_burst_in_one_piece(monkeypatch):
    def burst(**settings):
        link = fw.Link(n=256, code=fw.LdpcCode(), csi=fw.EstimatedCsi(), pilot_power=0.2, ibo_db=0, **settings)
        return torch.cat(list(Burst(link).waveform(bytes(range(200)))))

    expected = fw.SoftLimiter()(burst())
    monkeypatch.setattr("ftnwaft.radio.burst._SYMBOLS_AT_ONCE", 900)
    assert_close(burst(stages=[Clipper()]), expected)


def test_a_stage_is_one_yaml_file_away_from_the_commands(tmp_path, capsys):
    (tmp_path / "stage").mkdir()
    (tmp_path / "stage" / "half.yaml").write_text(f"_target_: {__name__}.Scaled\nfactor: 0.5")
    words = ["evaluate", "--config-dir", tmp_path, "link.n=32", "snr_db=9", "receivers=[mmse]", "stop.max_frames=16"]
    cli(*words, "stage=half", "stage.factor=0.1", "link.ibo_db=-16", f"out={tmp_path / 'a'}")
    cli(*words, "link.bussgang=measured", f"out={tmp_path / 'b'}")
    assert rows_of(tmp_path / "a")[0]["bit_errors"] == rows_of(tmp_path / "b")[0]["bit_errors"]
    assert "--trust" in refusal(capsys, "evaluate", "--resume", tmp_path / "a")
    assert "goes before" in refusal(capsys, *words, "stage=half", "+stage.before=noise", f"out={tmp_path / 'c'}")


def test_a_remembered_layout_and_footprint_follow_a_change():
    def outcome(link):
        return detect(fw.Mmse(link), link.sample(2, 20, seeded())).llr

    link = fw.Link(n=64, modulator=fw.Afdm(64, 0.011))
    outcome(link)
    link.modulator.c1 = 0.017
    assert_close(outcome(link), outcome(fw.Link(n=64, modulator=fw.Afdm(64, 0.017))))


class Chirped(fw.Modulator):
    def __init__(self, n, size=1.0, undone=True):
        super().__init__(n)
        self.register_buffer("chirp", size * torch.exp(0.3j * torch.arange(n) ** 2))
        self.undone = undone

    def forward(self, symbols):
        return self.chirp * symbols

    def adjoint(self, samples):
        return (self.chirp.conj() if self.undone else self.chirp) * samples


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_users_modulator_keeps_its_complex_buffer(precision):
    settings = {"link": {"n": 64}, "amplifier": {"_target_": "ftnwaft.LinearAmplifier"}, "precision": precision}
    link = build_link(settings | {"modulator": {"_target_": f"{__name__}.Chirped"}})
    receiver = build_receiver({"_target_": "ftnwaft.Mmse"}, link)
    frames = link.sample(2, 40, seeded())
    assert link.modulator.chirp.dtype == link.dtype and torch.equal(detect(receiver, frames).bits, frames.bits)


def test_a_users_modulator_that_is_not_unitary_is_named():
    with pytest.warns(match="scales by 8"):
        fw.Link(n=64, modulator=Chirped(64, size=8.0))
    with pytest.warns(match="does not undo"):
        fw.Link(n=64, modulator=Chirped(64, undone=False))

import numpy as np
import pytest
import torch
from scipy.special import erfc
from torch import nn

import ftnwaft as fw
from tests import dense
from tests.helpers import dense_channel, detect, path_arrays, plain_link, seeded


def decibels(signal, reference):
    return 10 * np.log10(np.mean(np.abs(np.asarray(signal)) ** 2) / np.mean(np.abs(np.asarray(reference)) ** 2))


@pytest.mark.parametrize("n", [8, 100, 127])
def test_chain_equals_a_time_domain_transcription(n):
    link = fw.Link(n=n, qam=16).double()
    frames = link.sample(1, 300, seeded())
    expected = dense.DenseLink(n).physical(frames.symbols[0].numpy(), *path_arrays(frames))
    np.testing.assert_allclose(frames.received[0], expected, atol=1e-11)


def test_factored_model_is_within_60_db_of_the_chain():
    frames = fw.Link(amplifier=fw.LinearAmplifier(), ibo_db=0).double().sample(1, 300, seeded())
    model = dense.DenseLink(512)
    linear = dense_channel(frames) @ model.G @ model.W @ frames.symbols[0].numpy()
    assert decibels(frames.received[0].numpy() - linear, linear) < -60


@pytest.mark.parametrize("ibo_db", [-10, 4, 20])
def test_bussgang_gain_is_the_papers_integral(ibo_db):
    expected = dense.DenseLink(8, ibo_db=ibo_db).kappa
    assert fw.Link(ibo_db=ibo_db).calibration().gain == pytest.approx(expected, rel=1e-10)
    assert fw.Link(ibo_db=ibo_db, bussgang="measured").calibration().gain.real == pytest.approx(expected, rel=0.02)


def test_measured_gain_decorrelates_a_single_carrier():
    def correlation(bussgang):
        link = fw.Link(alpha=0, ibo_db=0, bussgang=bussgang)
        waveform = link.waveform(link.sample(64, 0, seeded()).symbols)
        return ((link.amplify(waveform) - link.calibration().gain * waveform) * waveform.conj()).mean().abs()

    assert correlation("measured") < 1e-3 < 0.02 < correlation("gaussian")


def test_calibration_follows_changed_settings():
    link = fw.Link(n=64)
    link.calibration()
    link.amplifier.smoothness = 3.0
    assert link.calibration().gain == fw.Link(n=64, amplifier=fw.RappAmplifier(smoothness=3.0)).calibration().gain


def q_function(x):
    return erfc(x / np.sqrt(2)) / 2


@pytest.mark.parametrize(
    ("settings", "snr_db", "expected"),
    [
        *(({"qam": 16, "oversampling": q, "snr_reference": "ebn0"}, 10, 0.75 * q_function(8**0.5)) for q in (2, 4, 8)),
        ({"snr_reference": "ebn0"}, 6, q_function(np.sqrt(2 * 10**0.6))),
        ({"snr_reference": "received"}, 6, q_function(np.sqrt(10**0.6))),
        ({"ibo_db": 4}, 10, q_function(np.sqrt(10**0.6))),
    ],
)
def test_plain_link_meets_the_closed_form(settings, snr_db, expected):
    link = plain_link(**settings)
    tally = fw.measure(fw.FrameSource(link, snr_db), {"mmse": fw.Mmse(link)}, fw.StopRule(1024, 1024))
    ber = tally.ber("mmse")
    assert ber.relative_half_width < 0.05
    assert abs(ber.value - expected) < ber.high - ber.low  # four standard errors


def test_received_snr_is_what_was_asked_for():
    link = fw.Link(ibo_db=0, snr_reference="received", channel=fw.AwgnChannel())
    frames = link.sample(256, 30, seeded())
    signal = link.propagate(frames.symbols, frames.paths)
    assert decibels(signal, frames.received - signal) == pytest.approx(30, abs=0.1)


def test_short_prefix_warns_and_interferes():
    with pytest.warns(UserWarning, match="link.prefix=1"):
        short = fw.Link(n=64, prefix=1)
    paths = fw.Paths(torch.ones(1, 1) + 0j, torch.tensor([[5]]), torch.zeros(1, 1))
    full = fw.Link(n=64)
    symbols = full.sample(1, 0, seeded()).symbols
    difference = (short.propagate(symbols, paths) - full.propagate(symbols, paths)).abs()[0]
    assert difference[:4].mean() > 0.2
    assert difference[16:].max() < 1e-5


def test_paper_channel_has_the_stated_law():
    paths = fw.PaperChannel()(40_000, seeded())
    assert paths.gains.abs().square().mean(0) == pytest.approx([1 / 3] * 3, rel=0.03)
    assert (paths.delays.sort().values.diff() > 0).all()
    assert paths.delays.flatten().bincount() / 120_000 == pytest.approx([1 / 6] * 6, rel=0.03)
    assert paths.dopplers.square().mean() == pytest.approx(0.5, rel=0.02)


def test_each_frame_has_its_own_noise_variance():
    link = plain_link(n=4096)
    frames = link.sample(2, torch.tensor([0.0, 20.0]), seeded())
    measured = (frames.received - link.propagate(frames.symbols, frames.paths)).abs().square().mean(-1)
    assert measured == pytest.approx([1, 0.01], rel=0.06)


def test_half_precision_is_refused():
    with pytest.raises(fw.InputError, match="float32 or float64"):
        fw.Link(n=16).half().sample(1, 10, seeded())


@pytest.mark.parametrize("alpha", [0.0, 0.37, 1.0])
@pytest.mark.parametrize("receiver", [fw.PaIcMlmp, fw.Mmse])
def test_gradcheck_through_link_and_receiver(alpha, receiver, monkeypatch):
    monkeypatch.setattr("ftnwaft.link.transmitter.Transmitter.calibration_symbols", 64)
    frames = fw.Link(n=8, qam=16).double().sample(1, 10, seeded())
    options = {"layers": 2} if receiver is not fw.Mmse else {"tolerance": 1e-13}

    def llr(symbols, alpha, beta, xi, ibo_db, saturation, smoothness):
        amplifier = fw.RappAmplifier(saturation, smoothness)
        link = fw.Link(n=8, qam=16, alpha=alpha, beta=beta, xi=xi, ibo_db=ibo_db, amplifier=amplifier).double()
        return receiver(link, **options)(link.propagate(symbols, frames.paths), frames.channel, 0.02).llr

    settings = [torch.tensor(value, dtype=torch.float64) for value in (alpha, 0.11, 0.85, 2.0, 1.1, 2.0)]
    inputs = [value.requires_grad_() for value in (frames.symbols, *settings)]
    assert torch.autograd.gradcheck(llr, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_settings_given_as_parameters_are_trained():
    names = {"alpha": 0.9, "beta": 0.01, "xi": 0.9, "ibo_db": 3.0}
    amplifier = fw.RappAmplifier(nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(2.0)))
    link = fw.Link(n=32, amplifier=amplifier, **{name: nn.Parameter(torch.tensor(v)) for name, v in names.items()})
    frames = link.sample(4, 12, seeded())
    (detect(fw.PaIcMlmp(link, layers=2), frames).symbols - frames.symbols).abs().square().mean().backward()
    idle = [name for name, one in link.named_parameters() if not 1e-6 < one.grad.abs() < 1e3]
    assert len(list(link.parameters())) == 6 and idle == ["amplifier.saturation"], "the SNR follows the saturation"

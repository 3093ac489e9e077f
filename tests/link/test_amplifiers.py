import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal
from sionna.phy.signal import empirical_aclr

import ftnwaft as fw
from ftnwaft.training.waveform import LearnedWaveform
from tests.conftest import SMALL_TRAINING
from tests.helpers import FIXTURES, RECEIVERS, ROOT, cli, detect, noise, refusal, rows_of, seeded

TERMS = [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 0, 2), (2, 0, 2), (0, 1, 2)]
VALUES = [1.0, 0.08j, -0.03, -0.2 + 0.05j, 0.03, -0.02j]
CAPTURES = Path(os.environ.get("FTNWAFT_CAPTURES", ROOT.parent / "shared" / "data" / "opendpd"))


def polynomial():
    return fw.MemoryPolynomial(TERMS, [(complex(c).real, complex(c).imag) for c in VALUES])


def table():
    return fw.TableAmplifier([0.3, 0.7, 1.2], [0.3, 0.64, 0.85], [0, 4, 12])


AMPLIFIERS = [fw.SoftLimiter, fw.SalehAmplifier, fw.RappAmPmAmplifier, table, polynomial]


def known_amplifier(x):
    return sum(c * np.roll(x, m) * np.abs(np.roll(x, m + s)) ** k for (m, s, k), c in zip(TERMS, VALUES, strict=True))


def capture(length=8000, delay=7.3):
    x = signal.resample(noise(length // 5).numpy(), length)
    x /= np.abs(x).max()
    delayed = np.fft.ifft(np.fft.fft(known_amplifier(x)) * np.exp(-2j * np.pi * np.fft.fftfreq(length) * delay))
    return 40 * x, 40 * 3 * np.exp(0.7j) * (delayed + 1e-4 * noise(length, seed=1).numpy())


def test_curves_are_the_stated_formulas():
    r = np.array([0.1, 0.5, 1.0, 3.0])
    expected = {
        fw.SoftLimiter: np.minimum(r, 1),
        fw.SalehAmplifier: 2.1587 * r / (1 + 1.1517 * r**2) * np.exp(4.0033j * r**2 / (1 + 9.104 * r**2)),
        fw.RappAmPmAmplifier: r / (1 + r**4) ** 0.25 * np.exp(1j * np.radians(15) * r**4 / (1 + r**4)),
        table: np.interp(r, [0, 0.3, 0.7, 1.2], [0, 0.3, 0.64, 0.85])
        * np.exp(1j * np.radians(np.interp(r, [0.3, 0.7, 1.2], [0, 4, 12]))),
    }
    for amplifier, output in expected.items():
        np.testing.assert_allclose(amplifier()(torch.from_numpy(r * 1j)), output * 1j, atol=1e-9)
    x = 0.25 * noise(64)
    np.testing.assert_allclose(polynomial()(x), known_amplifier(x.numpy()), atol=1e-9)
    assert polynomial()(1e4 * x).abs().max() < 1.2


@pytest.mark.parametrize("amplifier", AMPLIFIERS)
def test_amplifiers_are_differentiable_and_their_gain_decorrelates(amplifier):
    assert torch.autograd.gradcheck(amplifier(), 0.6 * noise(1, 8).requires_grad_())
    link = fw.Link(alpha=1, xi=1, qam=256, amplifier=amplifier())
    waveform = link.waveform(link.sample(128, 0, seeded()).symbols)
    if isinstance(link.amplifier, fw.MemorylessAmplifier):  # its gain is the integral for a stationary Gaussian
        waveform = noise(512, 2048).to(waveform.dtype)
    waveform = waveform / waveform.abs().square().mean().sqrt()
    assert ((link.amplify(waveform) / link.calibration().gain - waveform) * waveform.conj()).mean().abs() < 3e-3


@pytest.mark.parametrize("amplifier", AMPLIFIERS)
def test_every_receiver_works_with_every_amplifier(amplifier):
    link = fw.Link(n=128, ibo_db=5, amplifier=amplifier())
    frames = link.sample(16, 35, seeded())
    for receiver in RECEIVERS:
        assert (detect(fw.Fused(receiver(link)), frames).bits != frames.bits).float().mean() < 0.01
    zero = torch.zeros(1, 8, dtype=torch.complex64, requires_grad=True)
    assert torch.autograd.grad(link.amplify(zero).real.sum(), zero)[0].isfinite().all()


def test_knowing_the_amplifier_pays():
    def errors(assumed):
        link = fw.Link(qam=64, ibo_db=6, amplifier=fw.SalehAmplifier(), receiver_amplifier=assumed)
        frames = link.sample(24, 42, seeded())
        return int((detect(fw.Fused(fw.Ep(link)), frames).bits != frames.bits).sum())

    assert errors(None) == errors(fw.SalehAmplifier()) < errors(fw.RappAmplifier()) / 20


def test_known_model_is_recovered_through_a_delay_and_a_gain():
    fit = fw.fit_amplifier(*capture())
    assert fit.delay == pytest.approx(7.3, abs=0.1)
    assert abs(fit.gain) == pytest.approx(3 * 0.95, rel=0.05)
    assert fit.nmse_db < -60
    fresh = 0.8 * np.roll(capture()[0][::-1], 99) / 40
    assert fw.fit_amplifier(*capture(), test=(40 * fresh, known_amplifier(fresh))).nmse_db < -50


def test_nmse_comes_from_samples_that_were_not_fitted():
    x, y = capture(delay=0)
    y[-700:] *= 1.2
    with pytest.warns(UserWarning, match="is poor"):
        assert fw.fit_amplifier(x, y).nmse_db > -20


@pytest.mark.skipif(not CAPTURES.is_dir(), reason="set FTNWAFT_CAPTURES to the datasets folder of OpenDPD")
@pytest.mark.parametrize(("name", "target"), [("DPA_200MHz", -35), ("APA_200MHz", -38)])
def test_measured_amplifiers(name, target):
    train, test = (
        [fw.read_iq(CAPTURES / name / f"{p}_{s}.csv") for s in ("input", "output")] for p in ("train", "test")
    )
    fit = fw.fit_amplifier(*train, test=test)
    assert fit.nmse_db <= target
    # The pulse's sidelobes lie where the capture had no signal, and must not be blown up there.
    assert fw.measure_emissions(fw.Link(amplifier=fit.amplifier, oversampling=6, ibo_db=12)).aclr_db > 29


@pytest.mark.draws
def test_from_a_capture_to_a_checkpoint_that_needs_no_model_file(tmp_path, capsys):
    for name, samples in zip(("in", "out"), capture(), strict=True):
        np.save(tmp_path / f"{name}.npy", samples)
    model, rates = tmp_path / "my pa, é.json", ["--sample-rate", "1e9", "--bandwidth", "2e8", "--memory", "6"]
    cli("fit-pa", tmp_path / "in.npy", tmp_path / "out.npy", "--output", model, *rates)
    assert float(capsys.readouterr().out.split()[-2]) < -60
    assert (tmp_path / "my pa, é-fit.png").exists()
    assert "exists already" in refusal(capsys, "fit-pa", tmp_path / "in.npy", tmp_path / "out.npy", "--output", model)
    words = ["amplifier=fitted", f"amplifier.path={model}", "receiver_amplifier=rapp", "trainer.max_steps=2"]
    with warnings.catch_warnings(action="error", category=UserWarning):
        cli("train", *SMALL_TRAINING, *words, f"out={tmp_path / 'train'}")
        model.unlink()
        words = ["snr_db=20", "stop.max_frames=8", f"out={tmp_path / 'evaluate'}"]
        cli("evaluate", "--checkpoint", tmp_path / "train" / "best.ckpt", *words)
    assert "of samples pass the amplifier's measured range" in capsys.readouterr().out
    share = float(rows_of(tmp_path / "evaluate")[0]["beyond_range_percent"])
    assert share == pytest.approx(100 * np.exp(-(10**0.2)), rel=0.1)


def test_unusable_captures_are_refused(tmp_path, capsys):
    x, y = capture()
    for samples, message in ((y[:999], "too few"), (y.conj(), "does not resemble .* swapped"), (0 * y, "all zero")):
        np.save(tmp_path / "in.npy", x), np.save(tmp_path / "out.npy", samples)
        said = refusal(capsys, "fit-pa", tmp_path / "in.npy", tmp_path / "out.npy", "--output", tmp_path / "m")
        assert re.search(message, said)
    assert "not a model" in refusal(capsys, "evaluate", "amplifier=fitted", f"amplifier.path={ROOT / 'LICENSE'}")
    assert "amplifier.path=MODEL" in refusal(capsys, "evaluate", "amplifier=fitted")


def test_version_1_model_opens():
    x = torch.from_numpy(capture()[0] / 40)
    output = fw.load_amplifier(FIXTURES / "v1" / "amplifier.json")(x)
    assert -35 < 10 * ((output - x).abs().square().mean() / x.abs().square().mean()).log10() < -20


@pytest.mark.parametrize("ibo_db", [0, 8])
def test_aclr_agrees_with_sionna(ibo_db):
    link = fw.Link(ibo_db=ibo_db)
    amplified = link.amplify(link.waveform(link.sample(256, 0, seeded()).symbols))
    theirs = empirical_aclr(amplified, oversampling=4 / 0.9, f_min=-0.65, f_max=0.65)
    assert fw.measure_emissions(link).aclr_db == pytest.approx(-10 * float(theirs.log10()), abs=0.1)


def test_hard_driven_limiter_has_the_closed_form_emissions():
    emissions = fw.measure_emissions(fw.Link(ibo_db=-30, amplifier=fw.SoftLimiter()))
    assert emissions.obo_db == pytest.approx(0, abs=0.01)
    assert emissions.efficiency_percent == pytest.approx(78.5, abs=0.1)
    assert emissions.evm_percent < 100 * np.sqrt(4 / np.pi - 1)  # all of the distortion, before the filter


@pytest.mark.draws
def test_report(tmp_path):
    cli("report", "link.n=64", "papr_frames=4000", "ibo_db=[8,0]", "cases=[{alpha:1},{alpha:0}]", f"out={tmp_path}")
    aclr = [float(row["aclr_db"]) for row in rows_of(tmp_path / "report.csv")]
    assert aclr[0] < aclr[1] < aclr[3] and aclr[0] < aclr[2]
    assert (tmp_path / "report.png").exists()


def test_least_back_off_has_the_right_gradient():
    def least(alpha):
        waveform = LearnedWaveform(fw.Link(n=64, alpha=alpha, ibo_db=-9), ["alpha", "ibo_db"], 26, "adjacent")
        waveform.apply_to_link()
        return waveform.link.ibo_db, waveform.offsets["alpha"]

    (gradient,) = torch.autograd.grad(*least(0.3))
    assert gradient / 0.25 == pytest.approx((least(0.32)[0] - least(0.28)[0]).item() / 0.04, rel=0.05)


def test_learned_waveform_meets_its_limit_and_reaches_evaluate(tmp_path):
    words = ["link.ibo_db=9", "link.alpha=0.7", "waveform.learn=[alpha,ibo_db]", "waveform.min_aclr_db=31"]
    cli("train", *SMALL_TRAINING, *words, "trainer.max_steps=25", f"out={tmp_path / 'a'}")
    cli(
        "evaluate",
        "--checkpoint",
        tmp_path / "a" / "best.ckpt",
        "snr_db=20",
        "stop.max_frames=8",
        f"out={tmp_path / 'b'}",
    )
    row = rows_of(tmp_path / "b")[0]
    assert 31 <= float(row["adjacent_aclr_db"]) < 31.2
    assert float(row["ibo_db"]) < 7 and float(row["alpha"]) != 0.7

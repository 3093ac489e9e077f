"""Captures with the faults of a real bench, and curves as a bench measures them."""

import json
import re

import numpy as np
import pytest
import torch
import yaml
from scipy import interpolate, signal

import ftnwaft as fw
from ftnwaft.factory import build_amplifier
from ftnwaft.formats.measured.amplifier_table import read_amplifier_table
from tests.helpers import cli, noise, refusal

COUNT = 12_000
TIME = np.arange(COUNT)
SENT = signal.resample(noise(COUNT // 5).numpy(), COUNT)
SENT /= abs(SENT).max()
CLEAN = SENT * (1 - (0.2 - 0.1j) * abs(SENT) ** 2) + 10**-2.5 * SENT.std() * noise(COUNT, seed=1).numpy()
SMALL = {"memory": 2, "lead": 2, "cross": 0}


def turned(y, cycles):
    return y * np.exp(2j * np.pi * cycles * np.arange(len(y)))


def clocked(y, ppm):
    return interpolate.CubicSpline(np.arange(4 * COUNT) / 4, signal.resample(y, 4 * COUNT))(TIME / (1 + ppm * 1e-6))


FAULTS = {
    "none": (CLEAN, ""),
    "longer": (np.r_[CLEAN[-500:], CLEAN, CLEAN[:300]], ""),
    "shorter": (CLEAN[2000:], ""),
    "drift": (turned(CLEAN, 3e-5), r"Corrected a carrier offset of \+30 Hz\."),
    "far off": (turned(CLEAN, -0.2), r"Corrected a carrier offset of -2e\+05 Hz\."),
    "wander": (CLEAN * np.exp(0.3j * np.cos(2 * np.pi * TIME / COUNT)), r".*a phase that wanders by 3[45]\.\d°\."),
    "clock": (clocked(CLEAN, 50), r"Corrected a sample clock \+(49\.\d|50(\.\d)?) ppm off\."),
    "dc": (CLEAN + 0.1 * CLEAN.std(), r"Corrected DC at -(19\.9|20\.[01]) dB of the signal\."),
    "one dropped": (np.delete(CLEAN, 5000), r"Mended a slip near sample (4,99|5,00)\d of the output: 1 .* dropped\."),
    "added": (np.insert(CLEAN, 7000, np.zeros(40)), r"Mended a slip .*: 40 .* too many\."),
    "slip at the start": (np.delete(CLEAN, 100), "Left out all before .*"),
    "zeros": (np.where(abs(TIME - 4000) < 150, 0, CLEAN), r"Left out \d+ samples between 3,7\d\d and 4,2\d\d .*"),
    "all": (
        1e3 * np.delete(turned(np.r_[np.zeros(777), clocked(CLEAN, -80)], 0.013), slice(6000, 6364)) + 200j,
        ".*carrier.*clock.*DC.*364 sample.*",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_corrected_and_named(name):
    captured, notes = FAULTS[name]
    fit = fw.fit_amplifier(SENT, captured, sample_rate=1e6, **SMALL)
    assert fit.nmse_db < -48  # the noise is at −50 dB
    assert re.fullmatch(notes, " ".join(fit.notes)), fit.notes


def test_a_test_capture_is_corrected_too_and_silence_is_not_scored_alone():
    fit = fw.fit_amplifier(SENT, CLEAN, test=(SENT, FAULTS["all"][0]), **SMALL)
    assert fit.nmse_db < -48 and fit.notes[0].startswith("Test capture")
    burst = SENT * (TIME < 9000)
    assert fw.fit_amplifier(burst, burst + 1e-3 * noise(COUNT).numpy(), **SMALL).nmse_db < -35


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr("ftnwaft.plots.amplifier.plot_fit", lambda *_: None)


def test_fit_pa_takes_one_file_or_raw_samples(tmp_path, capsys, unplotted):
    y = FAULTS["drift"][0]
    both, header = tmp_path / "both.csv", "I_out,Q_out,I_in,Q_in"
    np.savetxt(both, np.c_[y.real, y.imag, SENT.real, SENT.imag], "%.6g", ",", header=header, comments="")
    SENT.astype("<c8").tofile(tmp_path / "in.cf32")
    (y.view(float) * 3e4).astype("<i2").tofile(tmp_path / "out.bin")
    raw = [tmp_path / "in.cf32", tmp_path / "out.bin", "--format", "cs16"]
    for number, words in enumerate(([both], [both, both], [both, "--columns", "3,4,1,2"], raw)):
        cli("fit-pa", *words, "--output", tmp_path / f"{number}.json", "--memory=2", "--cross=0")
        assert "Corrected a carrier offset of +3e-05" in capsys.readouterr().out
        assert json.loads((tmp_path / f"{number}.json").read_text())["nmse_db"] < -48
    assert "Give a second file" in refusal(capsys, "fit-pa", raw[0], "--output", tmp_path / "m")
    wrong = raw[1].rename(tmp_path / "out.cs8")
    assert "try --format cs16" in refusal(capsys, "fit-pa", raw[0], wrong, "--output", tmp_path / "m")


@pytest.mark.filterwarnings("ignore:An NMSE")
def test_a_poor_fit_is_refused_unless_it_is_asked_for(tmp_path, capsys, unplotted):
    hard = SENT / np.maximum(abs(SENT), 0.3)
    np.savez(tmp_path / "a.npz", x=SENT, noisy=CLEAN + 0.2 * SENT.std() * noise(COUNT, seed=2).numpy(), hard=hard)
    words = ["fit-pa", f"{tmp_path}/a.npz:x", "--memory=2", "--cross=0", "--output"]
    assert "The fit is poor" in refusal(capsys, *words, tmp_path / "m", f"{tmp_path}/a.npz:noisy")
    assert not (tmp_path / "m").exists()
    cli(*words, tmp_path / "m", f"{tmp_path}/a.npz:noisy", "--max-nmse=-10")
    cli(*words, tmp_path / "linear", f"{tmp_path}/a.npz:hard", "--order=1")
    assert json.loads((tmp_path / "linear").read_text())["nmse_db"] > -20


INPUTS, OUTPUTS = np.array([0.1, 0.4, 1.0]), np.array([0.1, 0.36, 0.5])
PROBE = torch.linspace(0, 1.2, 25, dtype=torch.float64) + 0j


def test_wrapped_phase_and_units_of_a_table():
    plain = fw.TableAmplifier(INPUTS, OUTPUTS, [175, 179, 186])(PROBE)
    torch.testing.assert_close(fw.TableAmplifier(INPUTS, OUTPUTS, [175, 179, -174])(PROBE), plain)
    volts = (11 * INPUTS, 110 * OUTPUTS, [175, 179, 186])
    kept, normalised = (fw.TableAmplifier(*volts, normalise=choice) for choice in (None, True))
    torch.testing.assert_close(kept(11 * PROBE), 110 * plain)
    torch.testing.assert_close(normalised(PROBE), plain)
    assert kept.reference_input() / 11 == pytest.approx(normalised.reference_input()) == OUTPUTS[-1]
    assert normalised.measured_range() == 1


DBM_IN, DBM_OUT, DEGREES = 20 * np.log10(INPUTS) + 1, 20 * np.log10(OUTPUTS) + 41, np.array([0.0, 4, 11])
CURVES = {
    "Pin (dBm),Pout (dBm),Phase (deg)": np.c_[DBM_IN, DBM_OUT, DEGREES],
    "AM/PM [rad],PAE (%),Gain_dB,Pin_dBm": np.c_[np.radians(DEGREES), DEGREES, DBM_OUT - DBM_IN, DBM_IN][::-1],
    "Input power,Output power,Phase\nmW,W,°": np.c_[10 ** (DBM_IN / 10), 10 ** (DBM_OUT / 10 - 3), DEGREES],
}


@pytest.mark.parametrize("header", CURVES)
def test_table_from_a_csv_is_copied_into_the_settings(header, tmp_path, capsys):
    np.savetxt(path := tmp_path / "pa.csv", CURVES[header], delimiter=",", header=header, comments="", encoding="utf-8")
    cli("evaluate", "amplifier=table", f"amplifier.path={path}", "--cfg")
    path.unlink()
    node = yaml.safe_load(capsys.readouterr().out)["amplifier"]
    assert np.array(node["output_amplitude"]) ** 2 / 50 == pytest.approx(10 ** (DBM_OUT / 10 - 3))
    assert np.array(node["input_amplitude"]) ** 2 / 50 == pytest.approx(10 ** (DBM_IN / 10 - 3))
    torch.testing.assert_close(build_amplifier(node)(PROBE), fw.TableAmplifier(INPUTS, OUTPUTS, DEGREES)(PROBE))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pin,Pout\n1,21\n2,22\n", "'Pin' has no unit"),
        ("Pin (dBm),Pout (dBm),Phase\n1,21,0\n2,22,1\n", "'Phase' has no unit"),
        ("1,21\n2,22\n", "header must name"),
        ("Pin (dBm),Pout (dBm)\n1,21\n2,22\n1,20\n3,22\n", "line 4: .* turns back"),
        ("Pin (dBm),Pout 1 (dBm),Pout 2 (dBm)\n1,21,20\n2,22,21\n", "could each be the output"),
    ],
)
def test_doubtful_curves_are_refused(text, message, tmp_path):
    (tmp_path / "pa.csv").write_text(text)
    with pytest.raises(fw.InputError, match=rf"pa\.csv.*{message}"):
        read_amplifier_table(tmp_path / "pa.csv")

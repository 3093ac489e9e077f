"""Defaults that once gave a wrong or needlessly bad number."""

import warnings

import numpy as np
import pytest
import torch

import ftnwaft as fw
from tests.helpers import cli, refusal, rows_of, settings

QUICK = ["link.n=128", "receivers=[mmse]", "snr_db=20", "stop.max_frames=16", "stop.min_frames=16"]


def errors(link, snr_db, kind=fw.Mmse, frames=32):
    return fw.measure(fw.FrameSource(link, snr_db), {"": kind(link)}, fw.StopRule(frames, frames)).bit_errors[0]


def rapp_table(last_db, gain=18.0, unit=0.03, errors_db=0.0, **more):
    levels = 10 ** (np.arange(-30, last_db + 0.1, 0.5) / 20)
    outputs = gain * unit * levels / (1 + levels**4) ** 0.25 * 10 ** (errors_db / 20)
    return fw.TableAmplifier((unit * levels).tolist(), outputs.tolist(), [0.0] * len(levels), **more)


class Own(fw.MemorylessAmplifier):
    def __init__(self, curve):
        super().__init__()
        self.curve = curve

    def gain(self, input_power):
        return self.curve(input_power)


class Louder(fw.RappAmplifier):
    def gain(self, input_power):
        return 7 * super().gain(input_power)


@pytest.mark.parametrize(
    "amplifier",
    [
        *(fw.RappAmplifier(saturation) for saturation in (0.01, 40.0)),
        *(rapp_table(last_db, normalise=scaled) for last_db in (12, 24) for scaled in (True, False)),
        Own(lambda power: 30 * (1 + power**2) ** -0.25),
        Louder(),
    ],
    ids=lambda amplifier: type(amplifier).__name__,
)
def test_rapps_curve_gives_one_ber_in_any_unit_and_form(amplifier):
    expected = errors(fw.Link(n=128, snr_reference="band"), 16)
    assert errors(fw.Link(n=128, snr_reference="band", amplifier=amplifier), 16) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("amplifier", "largest"),
    [
        (Own(lambda power: 1 - power / 12), 4 / 3),  # at an input of 2; far beyond, the cubic grows again
        (Own(lambda power: 3 + 0 * power), 3),  # it never saturates
        (fw.SalehAmplifier(6, 4), 1.5),
        (fw.MemoryPolynomial([(0, 0, 0), (0, 0, 2)], [(1, 0), (-0.25, 0)]), 0.75),
    ],
)
def test_the_snr_refers_to_the_largest_output(amplifier, largest):
    assert float(fw.Link(amplifier=amplifier).noise_variance(10)) == pytest.approx(largest**2 / 10, rel=1e-3)


@pytest.mark.parametrize(("row", "error_db"), [(0, 1.5), (0, -20), (1, 2), (40, -2), (84, 2)])
def test_a_stray_row_is_named_and_does_not_set_the_gain(row, error_db):
    with warnings.catch_warnings(action="error"):
        clean = rapp_table(12)
    with pytest.warns(UserWarning, match=f"Row {row + 1} of"):
        stray = rapp_table(12, errors_db=error_db * (np.arange(85) == row))
    gains = [one.largest_output() / one.saturation for one in (clean, stray)]
    assert gains == pytest.approx([18, 18], rel=1e-3)


def test_a_table_of_back_offs_keeps_its_own_zero(tmp_path, capsys):
    (tmp_path / "tube.csv").write_text("IBO (dB),OBO (dB)\n20,14\n15,9.2\n10,4.8\n5,1.4\n0,0\n-3,0.5\n")
    cli("evaluate", *QUICK, "amplifier=table", f"amplifier.path={tmp_path / 'tube.csv'}", f"out={tmp_path / 'run'}")
    assert "not measured up to saturation" not in capsys.readouterr().out
    assert "saturation: 1.0" in (tmp_path / "run" / "config.yaml").read_text()


def test_a_sweep_that_stops_short_says_what_the_snr_refers_to(tmp_path, capsys):
    cli("evaluate", *QUICK, "amplifier=table", f"out={tmp_path}")
    assert "The SNR refers to the largest output that was measured" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stated", [{}, {"sample_rate": 7e6, "bandwidth": 1e6}])
def test_a_fitted_amplifier_runs_at_the_rate_of_its_capture(stated):
    random = np.random.default_rng(0)
    x = np.fft.ifft(random.standard_normal(16000).view(complex) * (abs(np.fft.fftfreq(8000)) < 1 / 14))
    x /= abs(x).max()
    model = fw.fit_amplifier(x, x - 0.2 * x * abs(x) ** 2, order=3, memory=2, lead=0, cross=0, **stated).amplifier
    assert fw.Link(amplifier=model).pulses.oversampling == round(7 * 0.9 * 1.3)
    with pytest.warns(UserWarning, match="link.oversampling=8 suits it"):
        fw.Link(amplifier=model, oversampling=4)


def test_only_the_waft_is_faster_than_nyquist(tmp_path):
    assert [fw.Link(modulator=one).pulses.xi for one in (None, fw.Waft(512), fw.Otfs(512))] == [0.9, 0.9, 1]
    cli("evaluate", *QUICK, "modulator=ofdm", "--checkpoint=pa_ic_mlmp_wide", f"out={tmp_path}")
    assert {row["xi"] for row in rows_of(tmp_path)} == {"1"}


def test_a_short_frame_gets_a_pilot_that_suits_it(capsys):
    assert errors(fw.Link(n=128, csi=fw.EstimatedCsi()), 30, fw.Ep, 16) == 0
    assert (
        settings(capsys, "evaluate", "--checkpoint=pa_ic_mlmp_paper", "csi=estimated")["link"]["pilot_power"] == "auto"
    )


@pytest.mark.parametrize(
    "words", ["", "modulator=ofdm link.rolloff=0.5 peak_reduction=clip_and_filter", "link.xi=1 link.rolloff=0.5"]
)
def test_an_aclr_limit_is_3gpps(words, tmp_path):
    cli("evaluate", *QUICK, *words.split(), "aclr_db=30", f"out={tmp_path}")
    assert float(rows_of(tmp_path)[0]["adjacent_aclr_db"]) == pytest.approx(30, abs=0.02)


def test_the_evm_counts_a_links_own_interference(capsys):
    link = fw.Link(amplifier=fw.LinearAmplifier())
    samples = torch.randn(1, 2**15, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    seen = link.pulses.receive(link.pulses(samples))
    gain = (seen * samples.conj()).mean() / samples.abs().square().mean()
    assert fw.measure_emissions(link).equalised_evm_percent == pytest.approx(
        100 * float((seen / gain - samples).std()), rel=0.03
    )
    assert fw.measure_emissions(fw.Link(amplifier=link.amplifier, xi=1)).equalised_evm_percent < 0.1
    assert "link.xi" in refusal(capsys, "evaluate", "link.qam=64", "evm_limit=auto")


def tube(qam, ibo_db, **settings):
    carrier = {"n": 128, "alpha": 0, "xi": 1, "rolloff": 0.2, "channel": fw.AwgnChannel()}
    return fw.Link(qam=qam, ibo_db=ibo_db, amplifier=fw.SalehAmplifier(), **carrier, **settings)


def test_each_receiver_gets_the_gain_that_suits_it_on_a_single_carrier():
    assert errors(tube(16, 3), 22) < 0.8 * errors(tube(16, 3, bussgang="gaussian"), 22)
    assert errors(tube(4, 1), 9, fw.Ep, 64) < 0.8 * errors(tube(4, 1, bussgang="gaussian"), 9, fw.Ep, 64)
    measured, gaussian = (errors(tube(16, 3, bussgang=how), 22, fw.Ep, 256) for how in ("measured", "gaussian"))
    assert measured <= gaussian

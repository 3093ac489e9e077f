"""Peak reduction, predistortion, and the emissions as 3GPP measures them."""

import json
import warnings

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch import nn
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.evaluation.back_off import least_ibo
from ftnwaft.evaluation.emissions import own_interference
from ftnwaft.link.stages.spectrum import adjacent_aclr_db
from ftnwaft.receivers.ep import State
from ftnwaft.receivers.fused.host.receiver import kernel_module
from tests.air import over_the_air
from tests.helpers import FIXTURES, cli, detect, noise, refusal, rows_of, seeded

WITH_MEMORY = {
    "terms": [[0, 0, 0], [0, 0, 2], [1, 0, 0], [2, 0, 0], [1, 0, 2]],
    "coefficients": [[1, 0], [-0.2, 0.1], [0.08, 0.03], [-0.03, 0.02], [0.03, -0.04]],
}


@pytest.fixture(autouse=True)
def brief_calibration(monkeypatch):
    monkeypatch.setattr(fw.Link, "calibration_symbols", 2**13)


@pytest.mark.parametrize("modulator", [fw.Waft(32), fw.Ofdm(32, symbols=2, empty=2)], ids=type)
def test_clipping_and_filtering_equals_its_dense_transcription(modulator):
    link, size = fw.Link(n=32, modulator=modulator).double(), 32 // modulator.blocks
    pulse = link.pulses(torch.eye(size, dtype=torch.complex128)).numpy().T
    dft = np.fft.fft(np.eye(size), norm="ortho")
    kept = np.isin(np.arange(size), (6, 7, 8, 9) if modulator.blocks > 1 else (), invert=True)
    samples = noise(1, 32)
    expected = samples.numpy().reshape(-1, size).T
    for _ in range(3):
        waveform = pulse @ expected
        clipped = waveform * np.minimum(1, 10 ** (2 / 20) / abs(waveform))
        expected = expected - 1.2 * link.pulses.xi / 4 * (dft.conj().T * kept) @ dft @ pulse.conj().T @ (
            waveform - clipped
        )
    np.testing.assert_allclose(fw.ClipAndFilter(2, 3)(samples, link)[0], expected.T.ravel(), atol=1e-12)


@pytest.mark.parametrize("modulator", [None, fw.Ofdm(128, 2), fw.Otfs(128), fw.Afdm(128, 0.013)], ids=type)
def test_peaks_fall_and_nothing_is_added_out_of_band(modulator):
    plain, reduced = (
        fw.Link(n=128, span=24, modulator=modulator, amplifier=fw.LinearAmplifier(), stages=stages)
        for stages in ([], [fw.ClipAndFilter(4)])
    )
    assert fw.measure_papr(reduced, 200).level(0.1).value < fw.measure_papr(plain, 200).level(0.1).value - 2
    assert fw.measure_emissions(reduced).aclr_db > fw.measure_emissions(plain).aclr_db - 0.5


TABLE = fw.TableAmplifier([0.3, 0.6, 1, 1.3], [0.3, 0.55, 0.7, 0.65], [0, 4, 15, 22], normalise=False)


@pytest.mark.parametrize(
    ("amplifier", "largest"),
    [
        (fw.RappAmplifier(), 1),
        (fw.RappAmPmAmplifier(), 1),
        (fw.SalehAmplifier(), 2.1587 / 2 / 1.1517**0.5),
        (TABLE, 0.7),
    ],
    ids=["rapp", "ampm", "saleh", "table"],
)
def test_the_ideal_predistorter_makes_a_limiter(amplifier, largest):
    link, waveform = fw.Link(n=32, ibo_db=0, amplifier=amplifier, stages=[fw.IdealPredistorter()]), noise(1, 2000)
    assert_close(link.amplify(waveform), largest * fw.SoftLimiter()(waveform), atol=1e-3, rtol=0)


@pytest.mark.parametrize("ibo_db", [-3, 3, 12, 30])
@pytest.mark.parametrize(
    "amplifier", [fw.SalehAmplifier(), fw.SoftLimiter(), fw.MemoryPolynomial(**WITH_MEMORY)], ids=type
)
def test_the_polynomial_never_lowers_the_aclr_and_says_where_it_is_limited(amplifier, ibo_db):
    settings = {"n": 128, "span": 24, "amplifier": amplifier, "ibo_db": ibo_db}
    with warnings.catch_warnings(record=True, action="always") as said:
        found = fw.measure_emissions(fw.Link(**settings, stages=[fw.PolynomialPredistorter()]))
    bare = fw.measure_emissions(fw.Link(**settings))
    assert found.adjacent_aclr_db > bare.adjacent_aclr_db - 0.05 and found.aclr_db > bare.aclr_db - 0.05
    assert said or ibo_db > 3
    if ibo_db == 12 and not isinstance(amplifier, fw.SoftLimiter):
        assert found.adjacent_aclr_db > bare.adjacent_aclr_db + 8 and found.obo_db == pytest.approx(
            bare.obo_db, abs=0.2
        )


def test_a_fit_that_a_search_has_made_still_says_that_it_is_limited():
    link = fw.Link(n=64, ibo_db=2, stages=[fw.PolynomialPredistorter()])
    waveform = link.waveform(link.constellation(torch.randint(2, (1, 128), generator=seeded())))
    link.with_changes(gives_warnings=False).amplify(waveform)
    with pytest.warns(match="At a back-off of 2 dB"):
        link.amplify(waveform)


def test_gradients_pass_both_stages():
    def output(level_db, ibo_db):
        stages = [fw.ClipAndFilter(level_db, 2), fw.IdealPredistorter()]
        return fw.Link(n=16, ibo_db=ibo_db, stages=stages).double().sample(1, 30, seeded()).received.abs().sum()

    values = [nn.Parameter(torch.tensor(3.0).double()) for _ in range(2)]
    slopes = (output(3.001, 3) - output(2.999, 3)) / 0.002, (output(3, 3.001) - output(3, 2.999)) / 0.002
    assert_close(torch.autograd.grad(output(*values), values), slopes, rtol=0.02, atol=0)


def test_the_adjacent_aclr_is_that_of_the_worse_neighbours_middle():
    pulses, time = fw.Pulses(xi=1, rolloff=0.25, oversampling=4), torch.arange(4000.0).double() / 4
    tones = {
        0.1: 1,
        0.6: 5,
        1.0: 0.01,
        -1.3: 0.1,
        1.9: 7,
    }  # channels are 1.25 wide; the second and last lie in no middle
    waveform = sum(size * torch.exp(2j * torch.pi * frequency * time) for frequency, size in tones.items())
    assert float(adjacent_aclr_db(pulses, waveform[None])) == pytest.approx(20)


def test_an_equaliser_takes_a_linear_filter_out_of_the_evm():
    class Filter(fw.Amplifier):
        def forward(self, waveform):
            return waveform + 0.2 * waveform.roll(3, -1)

    filtered, bent = (fw.measure_emissions(fw.Link(xi=1, amplifier=one)) for one in (Filter(), fw.RappAmplifier()))
    assert filtered.evm_percent > 7 and filtered.equalised_evm_percent < 0.2
    assert bent.equalised_evm_percent == pytest.approx(bent.evm_percent, rel=0.02)


BRIEF = ["evaluate", "link.n=128", "receivers=[mmse]", "snr_db=9", "stop.max_frames=2"]


def test_limits_set_the_back_off_or_name_what_would(tmp_path, capsys):
    cli(*BRIEF, "aclr_db=30", "link.xi=1", "evm_limit=auto", "sweep.qam=[4,256]", f"out={tmp_path / 'a'}")
    loose, dense = rows_of(tmp_path / "a")
    assert float(loose["adjacent_aclr_db"]) == pytest.approx(30, abs=0.01)
    assert float(dense["equalised_evm_percent"]) == pytest.approx(3.5, abs=0.01)
    words = [*BRIEF, f"out={tmp_path / 'b'}"]
    clipped = ["peak_reduction=clip_and_filter", "peak_reduction.level_db=2", "link.qam=64", "link.xi=1"]
    assert "use 4 or more" in refusal(capsys, *words, "aclr_db=30", "link.oversampling=3", *clipped[:1])
    assert "level_db" in refusal(capsys, *words, "evm_limit=auto", *clipped)
    span = int(refusal(capsys, *words, "aclr_db=45").partition("link.span=")[2].rstrip(".\n"))
    assert least_ibo(fw.Link(n=128, span=span), 45, "", "adjacent") > 8


def test_the_report_shows_each_stage(tmp_path):
    words = ["peak_reduction=clip_and_filter", "predistortion=ideal", "link.n=64", "ibo_db=[7]", "papr_frames=1000"]
    cli("report", *words, "link.span=24", f"out={tmp_path}")
    assert float(rows_of(tmp_path / "report.csv")[0]["adjacent_aclr_db"]) > 50 and (tmp_path / "stages.png").exists()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (fw.Ep, {"stages": [fw.ClipAndFilter(4), fw.IdealPredistorter()], "pilot_power": 0.2}),
        (
            fw.Ep,
            {
                "stages": [fw.ClipAndFilter(4)],
                "modulator": fw.Ofdm(128, 2, 4),
                "channel": fw.ProfileChannel([0, 300], [0, -3]),
            },
        ),
        (
            fw.PaIcMlmp,
            {"stages": [fw.ClipAndFilter(4), fw.PolynomialPredistorter()], "amplifier": fw.RappAmPmAmplifier()},
        ),
        (lambda link: fw.Ep(link, learn=["control", "rebuilding"]), {"stages": [fw.ClipAndFilter(3)]}),
    ],
    ids=["ideal", "ofdm", "polynomial", "rebuilding"],
)
@torch.no_grad()
def test_the_kernels_cancel_what_torch_does(kind, settings):
    link = fw.Link(n=128, qam=16, **settings)
    receiver, frames = kind(link), link.sample(4, 20, seeded())
    assert kernel_module(receiver)
    assert_close(detect(fw.Fused(receiver), frames).symbols, detect(receiver, frames).symbols, atol=0.01, rtol=0)


def test_ep_cancels_a_shaped_transmitter():
    link = fw.Link(n=256, qam=64, xi=1, ibo_db=9, stages=[fw.ClipAndFilter(4), fw.IdealPredistorter()])
    frames = link.sample(8, 45, seeded())
    ep, mmse = ((detect(kind(link), frames).bits != frames.bits).sum() for kind in (fw.Ep, fw.Mmse))
    assert 50 * ep < mmse


def test_a_saved_predistorter_linearises_a_users_file(tmp_path, capsys):
    amplifier = [
        "amplifier=fitted",
        *(f"amplifier.{key}={json.dumps(value)}".replace(" ", "") for key, value in WITH_MEMORY.items()),
    ]
    cli("fit-dpd", "--output", tmp_path / "dpd.json", *amplifier, "link.ibo_db=12")
    samples = 300 * lfilter(np.sinc(np.arange(-40, 41) / 4) * np.hanning(81), 1, noise(4000).numpy())
    np.save(tmp_path / "in.npy", samples)

    def error_db(sent):
        output = fw.MemoryPolynomial(**WITH_MEMORY)(torch.tensor(sent) * 10**-0.6 / samples.std()).numpy()
        return 10 * np.log10(
            1 - abs(np.vdot(output, samples)) ** 2 / np.vdot(output, output).real / np.vdot(samples, samples).real
        )

    for number, model in enumerate((tmp_path / "dpd.json", FIXTURES / "predistorter_v1.json")):
        output = tmp_path / ("out.csv", "out.sigmf-meta")[number]
        cli("apply-dpd", model, tmp_path / "in.npy", "--output", output)
        assert error_db(fw.read_iq(output)) < error_db(samples) - 15
    assert "exists already" in refusal(capsys, "apply-dpd", model, tmp_path / "in.npy", "--output", output)
    words = [*BRIEF, *amplifier, "link.ibo_db=12", "predistortion=polynomial", f"predistortion.path={model}"]
    cli(*words, f"out={tmp_path / 'run'}")
    assert float(rows_of(tmp_path / "run")[0]["equalised_evm_percent"]) ** 2 < 0.5**2 + 1e4 * own_interference(
        fw.Pulses()
    )
    assert "use predistortion=polynomial" in refusal(
        capsys, *BRIEF, *amplifier, "predistortion=ideal", f"out={tmp_path / 'b'}"
    )


@pytest.mark.parametrize(
    "words",
    [
        "modulator=ofdm modulator.symbols=4 modulator.empty=6 link.xi=1 peak_reduction=clip_and_filter",
        "modulator=afdm modulator.c1=0.0071 predistortion=polynomial link.qam=16",
        "modulator=otfs peak_reduction=clip_and_filter predistortion=ideal",
        "modulator=dft_s_ofdm link.xi=1",
    ],
    ids=lambda words: words.split()[0],
)
def test_a_burst_of_any_modulator_brings_its_settings(tmp_path, words):
    (tmp_path / "sent").write_bytes(bytes(range(150)))
    cli("transmit", tmp_path / "sent", "--output", tmp_path / "a.sigmf-meta", *words.split())
    np.save(tmp_path / "air.npy", over_the_air(fw.read_iq(tmp_path / "a.sigmf-meta")))
    cli("receive", tmp_path / "air.npy", "--sent", tmp_path / "a.sigmf-meta", "--output", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == bytes(range(150))


def test_the_rebuilding_share_moves_from_the_posterior_to_the_extrinsic_means():
    link = fw.Link(n=32, qam=16, stages=[fw.ClipAndFilter(2)]).double()
    receiver, frames = fw.Ep(link), link.sample(2, 20, seeded())
    observation = receiver.observe(frames.received, frames.channel, frames.noise_variance)
    variance = torch.full((2, 1), 0.1).double()
    one, other = (fw.Gaussian(noise(2, 32, seed=seed), variance) for seed in (1, 2))
    state = State(one, other, *[None] * 4, one.mean, None, None)
    middle = fw.Gaussian(0.25 * one.mean + 0.75 * other.mean, variance)
    expected = receiver._cancel(observation, state._replace(posterior=middle)).cleaned
    assert_close(receiver._cancel(observation, state, torch.tensor(0.25)).cleaned, expected)


def test_a_model_says_that_it_never_met_a_stage():
    with pytest.warns(match="stage=ClipAndFilter"):
        fw.load_receiver("pa_ic_mlmp_wide", fw.Link(stages=[fw.ClipAndFilter()]))


@pytest.mark.parametrize(("model", "most"), [("ep_wide", 0.9), ("pa_ic_mlmp_shaped", 1.0)])
def test_a_model_knows_a_base_stations_transmitter_and_beats_untrained_ep_behind_it(model, most):
    pulse = {"xi": 1, "rolloff": 0.1, "span": 24}
    stages = [fw.ClipAndFilter(4.0), fw.IdealPredistorter()]
    channel = fw.TdlChannel(symbol_rate_mhz=10 / 1.1)
    link = fw.Link(qam=64, modulator=fw.Afdm(512), ibo_db=3.9, stages=stages, channel=channel, **pulse)
    with warnings.catch_warnings(action="error"):
        receivers = fw.load_receiver(model, link), fw.Ep(link)
    frames = link.sample(8, 25, seeded())
    ours, theirs = ((detect(one, frames).bits != frames.bits).sum() for one in receivers)
    assert ours < most * theirs

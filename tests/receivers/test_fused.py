import pytest
import torch
import yaml

import ftnwaft as fw
from ftnwaft.experiments.runs.fusing import fusing_pays
from ftnwaft.receivers.fused.host import receiver as fused_module
from tests.helpers import RECEIVERS, cli, detect, rows_of, seeded


class Twisting(fw.MemorylessAmplifier):
    def gain(self, input_power):
        return torch.exp(0.2j * input_power / (1 + input_power)) / (1 + input_power).sqrt()


LINKS = [
    {"n": 512},
    {"n": 127, "qam": 16, "alpha": 0.37, "xi": 0.8, "isi_taps": 3},
    {"n": 100, "qam": 64, "alpha": 0, "oversampling": 3, "span": 7, "amplifier": Twisting()},
    {"n": 64, "qam": 256, "alpha": 1, "span": 12, "channel": fw.PaperChannel(5, 20, 2.0)},
    {"n": 96, "qam": 16, "ibo_db": 0, "pilot_power": 0.1, "channel": fw.ProfileChannel([0, 70, 400], [0, -2, -5])},
]


@pytest.mark.parametrize(
    ("receiver", "control"), [*((one, False) for one in RECEIVERS), *((one, True) for one in RECEIVERS[1:])]
)
@pytest.mark.parametrize("settings", LINKS)
def test_kernels_follow_the_torch_definition(receiver, control, settings):
    assert_kernel_follows(receiver, control, settings)


OTHER_LINKS = [
    {"modulator": fw.Afdm(64, 0.061, 0.2), "pilot_power": 0.1},
    {"modulator": fw.Ocdm(64), "antennas": 2, "qam": 16},
    {"modulator": fw.Ofdm(64, 2, 3), "antennas": 3, "channel": fw.ProfileChannel([0, 70], [0, -2])},
    {"modulator": fw.DftSpreadOfdm(64, 1, 4), "pilot_power": 0.1},
    {"modulator": fw.Otfs(64, 4)},
    {"alpha": 0.6, "beta": 0.004},
]


@pytest.mark.filterwarnings("ignore:The chirp rate covers")
@pytest.mark.parametrize(("receiver", "control"), [(fw.Mmse, False), (fw.Ep, True)])
@pytest.mark.parametrize("settings", OTHER_LINKS)
def test_mmse_and_ep_have_kernels_for_every_modulator_and_antenna(receiver, control, settings):
    assert_kernel_follows(receiver, control, settings | {"n": 64})


@pytest.mark.parametrize(("receiver", "part"), [(fw.PaIcMlmp, "equaliser"), (fw.Ep, "recovery")])
@pytest.mark.parametrize("settings", LINKS[1:])
def test_kernels_follow_the_wide_models_layers(receiver, part, settings):
    assert_kernel_follows(receiver, True, settings, part)


@pytest.mark.parametrize("modulator", [fw.Otfs(64), fw.Ofdm(64, 2, 2), fw.Ocdm(64)])
def test_the_kernel_follows_ep_where_distortion_fills_an_empty_band(modulator):
    settings = {"n": 64, "modulator": modulator, "xi": 0.65, "ibo_db": 0, "qam": 16}
    assert_kernel_follows(
        fw.Ep, True, settings | {"channel": fw.ProfileChannel([0, 70], [0, -2])}, "recovery", top_db=32
    )


def assert_kernel_follows(receiver, control, settings, *parts, top_db=20):
    link = fw.Link(**settings)
    options = {} if receiver is fw.Mmse else {"layers": 5, "learn": ["damping", "variance"]}
    if receiver is fw.Ep:
        options |= {"learn": ["damping", "residual", "variance", "prior", "feedback", "extrapolation", "adaptation"]}
        options |= {"cg_tolerance": 1e-5}
    if control:
        options["learn"] += ["control", *parts]
    plain = receiver(link, **options)
    for seed, parameter in enumerate(plain.parameters()):
        parameter.data = 0.2 * torch.randn(parameter.shape, generator=seeded(seed))
    frames = link.sample(9, torch.linspace(0, top_db, 9), seeded())
    with torch.no_grad():
        expected, ours = detect(plain, frames), detect(fw.Fused(plain), frames)
    assert not torch.equal(ours.llr, expected.llr), "the kernel did not run"
    assert (ours.symbols - expected.symbols).abs().max() < 3e-3
    assert ((ours.llr - expected.llr).abs() / (1 + expected.llr.abs())).max() < 1e-2
    assert (ours.bits != expected.bits).sum() <= 1


def test_early_stop_ends_the_same_frames_on_both_paths_and_costs_no_errors():
    link = fw.Link(n=256, qam=16)
    frames = link.sample(48, 34, seeded())
    with torch.no_grad():
        plain, fused = detect(fw.Ep(link), frames), detect(fw.Fused(fw.Ep(link)), frames)
    full = detect(fw.Fused(fw.Ep(link, early_stop=False)), frames)
    assert torch.equal(fused.bits, full.bits)
    assert (fused.llr != full.llr).any(-1).sum() > 24
    assert torch.allclose(fused.llr.abs().mean(-1), plain.llr.abs().mean(-1), rtol=0.02)


def test_the_wide_mlmp_ends_the_same_frames_on_both_paths_and_none_in_training():
    link = fw.Link(n=256, qam=16)
    frames, receiver = link.sample(48, 34, seeded()), fw.load_receiver("pa_ic_mlmp_wide", link)
    with torch.no_grad():
        plain, fused = detect(receiver, frames), detect(fw.Fused(receiver), frames)
        full = detect(receiver.train(), frames)
    assert torch.equal(plain.bits, full.bits)
    assert (plain.llr != full.llr).any(-1).sum() > 12
    assert torch.allclose(fused.llr.abs().mean(-1), plain.llr.abs().mean(-1), rtol=0.02)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_threads_and_batches_change_no_bit(receiver):
    link = fw.Link(n=64)
    frames, fused, threads = link.sample(40, 12, seeded()), fw.Fused(receiver(link)), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        together = detect(fused, frames)
        torch.set_num_threads(1)
        assert torch.equal(detect(fused, frames[8:24]).llr, together.llr[8:24])
    finally:
        torch.set_num_threads(threads)


def test_subclasses_and_double_precision_run_through_torch():
    class NoCancellation(fw.PaIcMlmp):
        def cancel_distortion(self, observation, samples, residual):
            return observation.received, observation.noise_variance

    for receiver in (NoCancellation(fw.Link(n=64)), fw.PaIcMlmp(fw.Link(n=64).double())):
        frames = receiver.link.sample(2, 15, seeded())
        assert torch.equal(detect(fw.Fused(receiver), frames).llr, detect(receiver, frames).llr)


def test_kernels_that_cannot_load_are_reported_once(monkeypatch):
    def missing(name):
        raise ImportError("No module named 'numba'")

    link = fw.Link(n=64)
    frames, receiver = link.sample(2, 15, seeded()), fw.Mp(link)
    monkeypatch.setattr(fused_module, "import_module", missing)
    fused_module.kernels_load.cache_clear()
    with pytest.warns(UserWarning, match="plain torch") as warned:
        results = [detect(fw.Fused(receiver), frames).llr for _ in range(2)]
    fused_module.kernels_load.cache_clear()
    assert len(warned) == 1
    assert torch.equal(results[1], detect(receiver, frames).llr)


@pytest.mark.parametrize(("compiled", "expected"), [(False, [False, False, True]), (True, [False, True, True])])
def test_short_runs_do_not_wait_for_the_compiler(compiled, expected, monkeypatch):
    monkeypatch.setattr("ftnwaft.experiments.runs.fusing.is_compiled", lambda module: compiled)
    assert [fusing_pays([(fw.PaIcMlmp(fw.Link()), frames)]) for frames in (100, 2000, 20_000)] == expected


def test_one_setting_chooses_the_path_and_the_results_say_which_ran(tmp_path, monkeypatch):
    kernels, run = [], fused_module._run
    monkeypatch.setattr(fused_module, "_run", lambda module, *rest: kernels.append(module) or run(module, *rest))

    def outcome(name, *words):
        kernels.clear()
        common = ["link.n=64", "snr_db=14", "stop.max_frames=128", "receivers=[mmse,pa_ic_mlmp,ep]"]
        cli("evaluate", *common, *words, f"out={tmp_path / name}")
        recorded = yaml.safe_load((tmp_path / name / "config.yaml").read_text())["fused"]
        return set(kernels), {row["path"] for row in rows_of(tmp_path / name)}, recorded

    assert outcome("true", "fused=true") == ({"mmse", "mlmp", "ep"}, {"fused"}, True)
    assert outcome("false", "fused=false") == (set(), {"torch"}, False)
    fused, plain = ([int(row["bit_errors"]) for row in rows_of(tmp_path / choice)] for choice in ("true", "false"))
    assert fused == pytest.approx(plain, abs=2)
    monkeypatch.setattr("ftnwaft.experiments.runs.evaluate.kernels_load", lambda: False)
    assert outcome("broken", "fused=true") == (set(), {"torch"}, False)


UNTOLD = [
    {"csi": fw.EstimatedCsi(retries=0), "qam": 16},
    {"csi": fw.EstimatedCsi(retries=0, fractional=True), "receiver_amplifier": fw.LearnedAmplifier(), "n": 200},
    {"receiver_amplifier": fw.LearnedAmplifier(), "amplifier": Twisting(), "qam": 16, "oversampling": 3, "span": 7},
    {"receiver_amplifier": fw.LearnedAmplifier(), "xi": 0.7},
    {"receiver_amplifier": fw.LearnedAmplifier(), "pilot_power": 0.1, "channel": fw.ProfileChannel([0, 70], [0, -2])},
    {
        "csi": fw.EstimatedCsi(retries=0),
        "channel": fw.ProfileChannel([0, 70, 900], [0, -2, -5]),
        "code": fw.LdpcCode(0.8, 2),
    },
]


@pytest.mark.parametrize("settings", UNTOLD)
def test_the_joint_kernel_follows_the_torch_definition(settings):
    link = fw.Link(**{"n": 128, "pilot_power": "auto"} | settings)
    plain = fw.Ep(link, layers=5, cg_steps=60, cg_tolerance=1e-5, learn=["control", "estimation"])
    for seed, parameter in enumerate(plain.parameters()):
        parameter.data = 0.1 * torch.randn(parameter.shape, generator=seeded(seed))
    frames = link.sample(6, torch.linspace(5, 20, 6), seeded())
    with torch.no_grad():
        expected, ours = (detect(fw.FullReceiver(one), frames) for one in (plain, fw.Fused(plain)))
    assert not torch.equal(ours.symbols, expected.symbols), "the kernel did not run"
    assert (ours.symbols - expected.symbols).abs().max() < 1e-2
    assert (ours.bits != expected.bits).sum() <= 1

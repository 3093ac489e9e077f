"""Hydra's folders, launchers and sweepers."""

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.conftest import SMALL_TRAINING
from tests.helpers import cli, refusal, rows_of

SMALL = ["link.n=32", "receivers=[mmse]", "snr_db=12", "stop.max_frames=64", "fused=false"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep") / "é, ${seed}=1"
    cli("evaluate", "-m", *SMALL, "link.qam=4,16", f"out={folder}")
    return folder


def test_each_job_has_a_numbered_folder_that_another_sweep_leaves_alone(serial, capsys):
    assert [rows_of(serial / job)[0]["qam"] for job in "01"] == ["4", "16"]
    before = (serial / "multirun.yaml").read_bytes()
    assert "link.qam=64 (was 16)" in refusal(capsys, "evaluate", "-m", *SMALL, "link.qam=4,64,256", f"out={serial}")
    assert (serial / "multirun.yaml").read_bytes() == before and not (serial / "2").exists()


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_launcher_gives_the_counts_of_a_serial_run(launcher, serial, tmp_path):
    folders = [f"hydra.sweep.dir={tmp_path}", "hydra.sweep.subdir=qam${link.qam}"]
    cli("evaluate", "-m", *SMALL, "link.qam=16", *f"hydra/launcher={launcher}".split(), *folders)
    assert rows_of(tmp_path / "qam16") == rows_of(serial / "1")
    assert (tmp_path / ".submitit").exists() == (launcher == "submitit_local")


@pytest.mark.draws
def test_plot_joins_a_sweep(serial, tmp_path):
    cli("plot", serial, f"out={tmp_path}")
    joined = [(row["job"], row["case"], row["ber"]) for row in rows_of(tmp_path)]
    assert joined == [(job, f"qam={qam}", rows_of(serial / job)[0]["ber"]) for job, qam in (("0", 4), ("1", 16))]


def test_optuna_minimises_the_validation_ber(tmp_path):
    (tmp_path / "search.yaml").write_text(
        "defaults: [{override hydra/sweeper: optuna}]\n"
        "hydra.mode: MULTIRUN\n"
        "hydra.sweeper: {n_trials: 2, sampler: {seed: 1}, params: {receiver.damping: 'interval(0.1, 0.9)'}}\n"
    )
    words = ["trainer.max_steps=1", "training.validation_frames=32", "receiver.layers=range(1,3)"]
    storage = f"hydra.sweeper.storage='sqlite:///{tmp_path}/study.db'"
    cli("train", "--config", tmp_path / "search.yaml", *SMALL_TRAINING, *words, storage, f"out={tmp_path / 'out'}")
    trials = {}
    for job in (tmp_path / "out" / name for name in "01"):
        receiver = yaml.safe_load((job / "config.yaml").read_text())["receiver"]
        ber = min(event.value for event in EventAccumulator(str(job)).Reload().Scalars("val/ber"))
        trials[ber] = {f"receiver.{key}": receiver[key] for key in ("damping", "layers")}
    found = yaml.safe_load((tmp_path / "out" / "optimization_results.yaml").read_text())
    assert len(trials) == 2
    assert (found["best_value"], found["best_params"]) == (pytest.approx(min(trials)), trials[min(trials)])


def test_glob_and_range_make_a_job_of_each_combination(capsys):
    cli("evaluate", "-m", "amplifier=glob(rapp*)", "seed=range(3,5)", "--cfg")
    jobs = [(job["amplifier"]["_target_"], job["seed"]) for job in yaml.safe_load_all(capsys.readouterr().out)]
    assert jobs == [(f"ftnwaft.{name}Amplifier", seed) for name in ("Rapp", "RappAmPm") for seed in (3, 4)]


def test_hydra_names_the_folder_of_a_single_run(serial, tmp_path):
    folder = f"hydra.run.dir={tmp_path}/a run, n=${{link.n}}"
    cli("evaluate", *SMALL, folder, "hydra.output_subdir=.hydra", "hydra.job.chdir=true")
    assert rows_of(tmp_path / "a run, n=32") == rows_of(serial / "0")
    assert (tmp_path / "a run, n=32" / ".hydra" / "overrides.yaml").exists()


def test_cfg_shows_what_a_cluster_would_be_asked(capsys):
    words = ["hydra/launcher=submitit_slurm", "hydra.launcher.partition=long", "out=runs"]
    cli("train", "-m", *words, "--cfg", "hydra", "--resolve")
    launcher = yaml.safe_load(capsys.readouterr().out)["hydra"]["launcher"]
    assert (launcher["partition"], launcher["submitit_folder"]) == ("long", "runs/.submitit/%j")

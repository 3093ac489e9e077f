import pytest
import yaml

from ftnwaft.experiments.settings import yaml_file
from ftnwaft.experiments.settings.tree import flatten
from tests.helpers import cli, python, refusal, settings

MISTAKES = [
    ("evaluate link.xi=0,9", "link.xi=0,9", "with a point"),
    ("evaluate link.xi=1.2", "link.xi=1.2", "at most 1"),
    ("evaluate link.qam=8", "link.qam=8", "4, 16, 64, 256"),
    ("evaluate link.ibo=4", "link.ibo ", "link.ibo_db"),
    ("evaluate snr_db=[]", "snr_db=[]", "a list of 1"),
    ("evaluate snr_db=nan", "snr_db=[nan]", "a number from"),
    ("evaluate link.n=1000000000", "link.n", "65536"),
    ("evaluate link.oversampling=999", "link.oversampling", "32"),
    ("evaluate receiver.layers=100000", "receiver.layers", "200"),
    ("evaluate receivers=[mmes]", "mmes", "mmse"),
    ("evaluate receiver=mp", "receiver=mp", "receivers=["),
    ("evaluate sweep.xi=[1,2]", "sweep.xi", "at most 1"),
    ("evaluate cases=[{alfa:1}]", "alfa", "alpha"),
    ("evaluate stop.min_frames=9 stop.max_frames=8", "stop.min_frames=9", "stop.max_frames=8"),
    ("evaluate amplifier=tube", "amplifier=tube", "rapp"),
    ("evaluate snr_db=[1,", "snr_db=[1,", "KEY=VALUE"),
    ("train trainer.max_step=3", "trainer.max_step ", "trainer.max_steps"),
    ("train trainer.precision=16", "trainer.precision=16", "32"),
    ("train ~seed", "~seed", "seed=VALUE"),
    ("train ~waveform.learn", "~waveform.learn", "Give it a value"),
    ("train ~trainer.max_steps", "~trainer.max_steps", "Give it a value"),
    ("train ~amplifier=saleh", "~amplifier", "amplifier=NAME"),
    ("train device=cuda trainer.accelerator=cpu", "device=cuda", "auto"),
    ("evaluate ~stop.min_frames", "~stop.min_frames", "Give it a value"),
    ("evaluate +stop={max_frame:9}", "stop.max_frame ", "stop.max_frames"),
    ("evaluate snr_db=0:5:20", "snr_db=0:5:20", "[0,5,10,15,20]"),
    ("evaluate amplifier=glob(*)", "amplifier=glob(*)", "--multirun"),
    ("evaluate -m amplifier=glob(*)", "amplifier=fitted", "amplifier.path"),
    ("evaluate -m link.n=glob(*)", "link.n=glob(*)", "group"),
    ("evaluate -m link.xi=0.9,1.2", "link.xi=1.2", "at most 1"),
    ("evaluate -m link.xi=interval(0.8,1)", "link.xi", "optuna"),
    ("evaluate -m seed=1,2 hydra.sweep.subdir=same", "hydra.sweep.subdir", "hydra.job.num"),
    ("evaluate -m hydra/launcher=jobib", "jobib", "joblib"),
    ("evaluate -m hydra.sweep.dri=a", "hydra.sweep.dri", "override"),
    ("evaluate hydra/launcher=joblib", "hydra/launcher", "--multirun"),
    ("evaluate hydra.run.dir=a", "hydra.run.dir", "out="),
    ("evaluate +hydra.extra=1", "hydra.extra", "Leave out the +"),
    ("evaluate amplifier.smoothness={a:1}", "amplifier.smoothness", "a number"),
    ("evaluate --resolve", "--resolve", "--cfg"),
    ("evaluate --config-name absent", "absent.yaml", "--config-dir"),
    ("report hydra.verbose=true", "hydra.verbose", "train and evaluate"),
]
MISTAKES_FOUND_WHILE_BUILDING = [
    ("evaluate link.n=5", "link.n=5", "delay"),
    ("evaluate sampling=importance fade_powers=[0.1]", "fade_powers", "true law"),
    ("evaluate -m link.n=32,5", "link.n=5", "delay"),
    ("train trainer.num_nodes=2", "trainer.num_nodes=2", "torchrun"),
    ("train receiver=mmse", "nothing to train", "receiver.learn"),
    ("train receiver.learn=[dampnig]", "receiver.learn", "damping"),
    ("train link.n=65536 receiver.layers=200", "GiB", "training.batch_size"),
]


@pytest.mark.parametrize(("command", "setting", "cure"), MISTAKES + MISTAKES_FOUND_WHILE_BUILDING)
def test_mistakes_name_the_setting_and_the_cure(command, setting, cure, tmp_path, capsys):
    message = refusal(capsys, *command.split(), f"out={tmp_path / 'out'}")
    assert setting in message and cure in message
    assert not (tmp_path / "out").exists()


def test_help_and_mistakes_need_no_torch(tmp_path):
    script = f"""
import sys
from ftnwaft.cli import COMMANDS, main
mistakes = {[f"{mistake[0]} out=out" for mistake in MISTAKES]}
for command in ["--help", "--version", *(f"{{name}} --help" for name in COMMANDS), *mistakes]:
    try:
        main(command.split())
    except SystemExit:
        assert "torch" not in sys.modules, command
"""
    said = python("-c", script, cwd=tmp_path)
    assert "usage: ftnwaft evaluate" in said and "ftnwaft 0.1" in said


def with_file(tmp_path, text):
    (tmp_path / "file.yaml").write_text(text)
    return f"--config={tmp_path / 'file.yaml'}"


@pytest.mark.parametrize(
    ("command", "text", "key", "value"),
    [
        ("evaluate", "link.qam: 16\nlink: {n: 64}", "link.qam", 16),
        ("evaluate", "amplifier.alpha_a: 2\namplifier: saleh", "amplifier.alpha_a", 2),
        ("evaluate", "options: {mp.layers: 7}", "options.mp.layers", 7),
        ("evaluate", "snr_db: [-010, 005, 010, 0, 08]", "snr_db", [-10, 5, 10, 0, 8]),
        ("train", "trainer.max_time: 1:12:00:00", "trainer.max_time", "1:12:00:00"),
        ("train", "device: cuda", "device", "cuda"),
        ("report", "link: {ibo_db: 3}", "ibo_db", [3]),
    ],
)
def test_a_file_means_what_it_says(command, text, key, value, tmp_path, capsys):
    assert flatten(settings(capsys, command, with_file(tmp_path, text)))[key] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr_db: [1:20]", "snr_db=1:20 is not allowed: write a range as a list"),
        ("link.qam: 16\nlink: {qam: 4}", "link.qam is set twice"),
        ("link: {extra: {}}", "link.extra is not a setting"),
        ("options: {ep: {layers: 3}}", "options.ep is for a receiver that is not among"),
        ("receiver_amplifier: null", "receiver_amplifier=None"),
        ("defaults: [absent]", "absent.yaml"),
        ("hydra: {lancher: {n_jobs: 2}}", "lancher"),
    ],
)
def test_no_key_of_a_file_is_dropped(text, message, tmp_path, capsys):
    assert message in refusal(capsys, "evaluate", with_file(tmp_path, text), "--cfg")


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("link.xi: 0.8\nsweep.xi: [1]", "link.xi"),
        ("link.alpha: 0.5\nmodulator: ofdm", "link.alpha"),
        ("receiver.cg_steps: 3", "receiver.cg_steps"),
    ],
)
def test_a_setting_without_effect_is_named(text, key, tmp_path, capsys):
    with pytest.warns(UserWarning, match=f"{key} has no effect"):
        settings(capsys, "evaluate", with_file(tmp_path, text))


def test_the_file_is_read_once(tmp_path, capsys, monkeypatch):
    read, paths = yaml_file.read_text, []
    monkeypatch.setattr(yaml_file, "read_text", lambda path, limit: paths.append(path.name) or read(path, limit))
    cli("evaluate", "-m", "seed=1,2", with_file(tmp_path, "link.n: 64"), "--cfg")
    assert paths.count("file.yaml") == 1


def test_cfg_takes_no_override_for_its_value(capsys):
    cli("train", "--cfg", "link.n=64", "--resolve")
    assert yaml.safe_load(capsys.readouterr().out)["link"]["n"] == 64


def test_saved_settings_keep_a_path_as_text(tmp_path, capsys):
    path = tmp_path / "a ${seed}, b=1.npz"
    path.write_bytes(b"only its digest is taken here")
    cli("evaluate", "channel=file", f"channel.path={path}", "--cfg")
    saved = capsys.readouterr().out
    cli("evaluate", with_file(tmp_path, saved), "--cfg")
    assert capsys.readouterr().out == saved

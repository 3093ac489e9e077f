import shutil
import signal

import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ftnwaft as fw
from ftnwaft.experiments.runs import train
from ftnwaft.experiments.settings.train import TRAINER_ARGUMENTS
from tests.conftest import SMALL_TRAINING
from tests.helpers import FIXTURES, cli, detect, interrupt, refusal, settings, torchrun


def entry(path):
    return torch.load(path, weights_only=True)["ftnwaft"]


def same_weights(first, second):
    ours, theirs = entry(first)["weights"], entry(second)["weights"]
    return ours.keys() == theirs.keys() and all(torch.equal(ours[name], theirs[name]) for name in ours)


def test_training_helps_on_frames_it_never_saw(trained):
    learned = fw.load_receiver(trained / "best.ckpt")
    receivers = {"learned": learned, "fixed": fw.PaIcMlmp(learned.link, layers=3)}
    tally = fw.measure(fw.FrameSource(learned.link, 20), receivers, fw.StopRule(2048, 2048))
    assert tally.ratio("learned", "fixed").high < 0.95


def held_out_loss(receiver):
    frames = fw.FrameSource(receiver.link, 16).block(0)
    with torch.no_grad():
        found = detect(receiver, frames)
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(found.llr, frames.bits.float())
    return entropy + (found.symbols - frames.symbols).abs().square().mean() / 4


@pytest.mark.parametrize("learn", [[], ["receiver.learn=[control]"]], ids=len)
@pytest.mark.parametrize("name", ["mp", "pa_ic_mlmp", "ep"])
def test_training_lowers_a_held_out_loss(name, learn, tmp_path):
    words = [f"receiver={name}", "receiver.layers=2", "receiver.damping=0.3", "training.snr_db=16", *learn]
    cli("train", *SMALL_TRAINING, *words, "trainer.max_steps=15", "training.validation_frames=1", f"out={tmp_path}")
    trained = fw.load_receiver(tmp_path / "last.ckpt")
    start = type(trained)(trained.link, layers=2, damping=0.3, learn=trained.learn)
    assert held_out_loss(trained) < 0.97 * held_out_loss(start)


@pytest.mark.parametrize("stop", ["trainer.max_time=00:00:00:02", "trainer.max_epochs=1 trainer.limit_train_batches=7"])
def test_lightnings_own_stops_lose_no_step(stop, tmp_path, capsys):
    words = ["trainer.val_check_interval=50000", "trainer.max_steps=100000", "training.validation_frames=64"]
    cli("train", *SMALL_TRAINING, *words, *stop.split(), f"out={tmp_path / 'a'}")
    step = entry(tmp_path / "a" / "last.ckpt")["step"]
    assert EventAccumulator(str(tmp_path / "a")).Reload().Scalars("val/ber")[-1].step == step > 0
    assert f"Stopped by {stop.partition('=')[0]} after step {step} " in capsys.readouterr().out
    further = [f"trainer.max_steps={step + 3}", "trainer.max_time=null", "trainer.max_epochs=9"]
    cli("train", "--resume", tmp_path / "a", *further)
    cli("train", *SMALL_TRAINING, *words, *further, f"out={tmp_path / 'b'}")
    assert same_weights(tmp_path / "a" / "last.ckpt", tmp_path / "b" / "last.ckpt")


@pytest.mark.draws
def test_tensorboard_opens_on_the_controlled_receiver_beside_the_papers(trained, tmp_path):
    cli("train", *SMALL_TRAINING, "receiver.learn=[control]", "trainer.max_steps=2", f"out={tmp_path}")
    runs = {name: EventAccumulator(str(tmp_path / name)).Reload() for name in ("", "learned", "fixed")}
    first = min(tag for run in runs.values() for tag in run.Tags()["scalars"] + run.Tags()["images"])
    learned, fixed = ([event.value for event in runs[name].Scalars(first)] for name in ("learned", "fixed"))
    assert fixed == [EventAccumulator(str(trained)).Reload().Scalars("val/ber")[0].value] * 2
    assert learned == [event.value for event in runs[""].Scalars("val/ber")][-2:] != fixed
    stored = fw.load_receiver(tmp_path / "last.ckpt").layer_values()["momentum"][-1].item()
    assert runs[""].Scalars("momentum/layer_03")[-1].value != pytest.approx(stored), "it shows the controller's choice"


def test_tensorboard_shows_the_run(trained):
    events = EventAccumulator(str(trained)).Reload()
    per_layer = {f"{name}/layer_0{layer}" for name in ("damping", "residual", "ber_by_layer") for layer in (1, 2, 3)}
    assert {"train/loss", "val/ber", "val/ber_fixed"} | per_layer <= set(events.Tags()["scalars"])
    damping = events.Scalars("damping/layer_03")
    assert [event.step for event in damping] == [0, 25, 50, 60]
    assert damping[0].value == pytest.approx(0.6) != damping[-1].value
    assert events.PluginTagToContent("hparams")


def test_best_is_the_start_when_training_only_harms(tmp_path, monkeypatch):
    from ftnwaft.training import module

    honest = module.detection_loss
    monkeypatch.setattr(module, "detection_loss", lambda *arguments: -honest(*arguments))
    cli("train", *SMALL_TRAINING, "trainer.max_steps=20", f"out={tmp_path}")
    assert (entry(tmp_path / "best.ckpt")["step"], entry(tmp_path / "last.ckpt")["step"]) == (0, 20)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupted_run_resumes_to_the_same_weights(trained, tmp_path, number, capsys):
    assert (
        interrupt(["train", *SMALL_TRAINING, f"out={tmp_path}"], (tmp_path / "best.ckpt").exists, number)
        == 128 + number
    )
    assert 0 < entry(tmp_path / "last.ckpt")["step"] < 60
    again = ["--resume", tmp_path / "last.ckpt"] if number == signal.SIGINT else [*SMALL_TRAINING, f"out={tmp_path}"]
    cli("train", *again)
    assert "Going on" in capsys.readouterr().out
    assert same_weights(tmp_path / "last.ckpt", trained / "last.ckpt")
    assert same_weights(tmp_path / "best.ckpt", trained / "best.ckpt")


def test_resume_refuses_changed_settings(trained, capsys):
    assert "link.xi=0.8 (was 0.9)" in refusal(capsys, "train", "--resume", trained, "link.xi=0.8")
    assert "last.ckpt" in refusal(capsys, "train", "--resume", trained / "best.ckpt")
    assert "not empty" in refusal(capsys, "train", f"out={trained}")


def test_a_finished_run_gives_its_metrics_again_and_keeps_its_weights(trained, tmp_path, capsys):
    folder = shutil.copytree(trained, tmp_path / "run")
    same = settings(capsys, "train", *SMALL_TRAINING, "device=cpu")
    validations = [event.value for event in EventAccumulator(str(trained)).Reload().Scalars("val/ber")]
    assert train.run(same, folder)["ber"] == pytest.approx(min(validations))
    assert (folder / "last.ckpt").read_bytes() == (trained / "last.ckpt").read_bytes()
    with pytest.raises(fw.InputError, match=r"seed=1 \(was 0\)"):
        train.run(same | {"seed": 1}, folder)


def test_torchrun_and_two_devices_in_a_sweep_are_one_training_with_frames_for_each_rank(tmp_path):
    short = [*SMALL_TRAINING, "trainer.max_steps=4"]
    cli("train", "-m", *short, "trainer.strategy=ddp_spawn", "trainer.devices=1,2", f"out={tmp_path / 'sweep'}")
    one, two = (tmp_path / "sweep" / run / "last.ckpt" for run in "01")
    assert entry(two)["step"] == 4
    assert not torch.allclose(*(entry(run)["weights"]["damping.offset"] for run in (one, two)), rtol=1e-4)
    assert torchrun("train.py", *short, cwd=tmp_path).count("Validation BER") == 1
    (folder,) = (tmp_path / "outputs").iterdir()
    assert entry(folder / "last.ckpt")["settings"]["trainer"]["devices"] == 2
    torch.testing.assert_close(entry(folder / "last.ckpt")["weights"], entry(two)["weights"])


def test_listed_trainer_arguments_are_lightnings():
    import inspect

    assert set(TRAINER_ARGUMENTS) <= set(inspect.signature(Trainer).parameters)


class Unsafe:
    def __reduce__(self):
        return pytest.fail, ("the checkpoint ran code",)


def changed(path, **changes):
    return {"ftnwaft": entry(path) | changes}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (lambda good: good.read_bytes()[:900], "cut off"),
        (lambda good: b"some text", "not a checkpoint"),
        (lambda good: {"state_dict": {}}, "not a checkpoint"),
        (lambda good: {"ftnwaft": Unsafe()}, "not a checkpoint"),
        (lambda good: changed(good, format_version=99), "version 99"),
        (lambda good: changed(good, weights={}), "do not fit"),
        (lambda good: changed(good, weights={"damping.offset": torch.tensor([torch.nan])}), "not finite"),
        (
            lambda good: changed(good, settings=entry(good)["settings"] | {"channel": {"_target_": "a.B"}}),
            "--trust a.B",
        ),
    ],
)
def test_bad_checkpoints_get_a_clear_error(trained, tmp_path, capsys, content, message):
    path = tmp_path / "bad.ckpt"
    if content:
        made = content(trained / "best.ckpt")
        path.write_bytes(made) if isinstance(made, bytes) else torch.save(made, path)
    said = refusal(capsys, "evaluate", "--checkpoint", path, f"out={tmp_path / 'out'}")
    assert message in said and "bad.ckpt" in said
    assert not (tmp_path / "out").exists()


def test_version_1_checkpoint_opens_and_resumes(tmp_path):
    receiver = fw.load_receiver(FIXTURES / "v1" / "train" / "best.ckpt")
    frames = fw.FrameSource(receiver.link, 40).frame(0)
    assert receiver.layer_values()["damping"][0] > 0.61
    assert (detect(receiver, frames).bits != frames.bits).sum() <= 2
    cli("train", "--resume", FIXTURES / "v1" / "train", "trainer.max_steps=12", f"out={tmp_path}")
    assert entry(tmp_path / "last.ckpt")["step"] == 12


def test_a_training_starts_from_another_ones_weights_and_resumes_without_them(trained, tmp_path, capsys):
    start = shutil.copy(trained / "last.ckpt", tmp_path / "start.ckpt")
    words = [*SMALL_TRAINING, f"training.start_from={start}", "training.validation_frames=1"]
    cli("train", *words, "training.learning_rate=1e-9", "trainer.max_steps=1", f"out={tmp_path / 'a'}")
    torch.testing.assert_close(entry(tmp_path / "a" / "last.ckpt")["weights"], entry(start)["weights"])
    assert "receiver.damping=0.3" in refusal(capsys, "train", *words, "receiver.damping=0.3", f"out={tmp_path / 'b'}")
    start.unlink()
    assert "does not exist" in refusal(capsys, "train", *words, f"out={tmp_path / 'b'}")
    assert not (tmp_path / "b").exists()
    cli("train", "--resume", tmp_path / "a", "trainer.max_steps=2")
    assert entry(tmp_path / "a" / "last.ckpt")["step"] == 2


def test_more_cases_follow_those_of_a_preset_or_the_runs_own_link(capsys):
    more = "training.more_cases=[{qam:64}]"
    preset = settings(capsys, "train", "experiment=no_floor")["training"]["cases"]
    assert settings(capsys, "train", "experiment=no_floor", more)["training"]["cases"] == [*preset, {"qam": 64}]
    assert settings(capsys, "train", more)["training"]["cases"] == [{}, {"qam": 64}]
    assert "qam=8" in refusal(capsys, "train", "training.more_cases=[{qam:8}]")
    assert "more_cases=4" in refusal(capsys, "train", "training.more_cases=4")

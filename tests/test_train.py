import signal

import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ftnwaft as fw
from ftnwaft.cli.train import TRAINER_ARGUMENTS
from tests.conftest import SMALL_TRAINING
from tests.helpers import FIXTURES, ROOT, cli, detect, interrupt, python, refusal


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
def test_interrupted_run_resumes_to_the_same_weights(trained, tmp_path, number):
    assert (
        interrupt(["train", *SMALL_TRAINING, f"out={tmp_path}"], (tmp_path / "best.ckpt").exists, number)
        == 128 + number
    )
    assert 0 < entry(tmp_path / "last.ckpt")["step"] < 60
    cli("train", "--resume", tmp_path / "last.ckpt")
    assert same_weights(tmp_path / "last.ckpt", trained / "last.ckpt")
    assert same_weights(tmp_path / "best.ckpt", trained / "best.ckpt")


def test_resume_refuses_changed_settings(trained, capsys):
    assert "link.xi=0.8 (was 0.9)" in refusal(capsys, "train", "--resume", trained, "link.xi=0.8")
    assert "last.ckpt" in refusal(capsys, "train", "--resume", trained / "best.ckpt")
    assert "not empty" in refusal(capsys, "train", f"out={trained}")


def test_ddp_in_a_multirun_gives_each_rank_its_own_frames(tmp_path):
    python(ROOT / "train.py", "-m", *SMALL_TRAINING, "trainer.max_steps=4", "trainer.devices=1,2", cwd=tmp_path)
    (sweep,) = (tmp_path / "outputs").iterdir()
    assert sorted(run.name for run in sweep.iterdir()) == ["0", "1"]
    one, two = (entry(sweep / run / "last.ckpt") for run in "01")
    assert two["step"] == 4
    assert not torch.allclose(one["weights"]["damping.offset"], two["weights"]["damping.offset"], rtol=1e-4)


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

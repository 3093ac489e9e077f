"""What can be checked of GPUs without one. Torch's meta device refuses a tensor that was left on the CPU."""

import pytest
import torch

import ftnwaft as fw
from benchmarks.random_links import estimated_link, link_of, random_link
from ftnwaft.evaluation.call_size import frames_that_fit
from ftnwaft.training.loss import detection_loss
from tests.conftest import SMALL_TRAINING
from tests.helpers import refusal, seeded

LINKS = [("known", number) for number in range(6)] + [("estimated", number) for number in (0, 1, 2, 3, 4, 11)]


@pytest.mark.parametrize(("kind", "number"), LINKS)
def test_a_random_link_is_detected_and_trained_on_another_device(kind, number, monkeypatch):
    monkeypatch.setattr("ftnwaft.receivers.mmse.MAX_STEPS", 2)  # on this device none ends early
    overrides = (random_link if kind == "known" else estimated_link)(24, number)[0]
    link = link_of(overrides | ({"csi.retries": 0, "csi.rounds": 1} if "csi" in overrides else {})).to("meta")
    frames = link.sample(2, 20, seeded())
    told = frames.received, frames.channel, frames.noise_variance
    learn = ["control", "estimation"]
    trained = fw.Ep(link, layers=2, cg_steps=1, learn=learn) if number % 2 else fw.PaIcMlmp(link, layers=2, learn=learn)
    trained = trained.to("meta")
    detection_loss(fw.FullReceiver(trained).layer_outputs(*told), frames, trained, 0.5, 0.5).backward()
    assert trained.control.write.grad.is_meta
    if number < 2:
        assert fw.FullReceiver(fw.Mmse(link))(*told).llr.is_meta


def test_a_call_is_sized_by_taps_antennas_and_memory():
    tdl, gibibyte = fw.TdlChannel(), 2**30
    assert frames_that_fit(fw.Link(), 80 * gibibyte) == 2048
    # 2,048 frames take 5 GiB with one antenna, and 40 GiB with eight.
    for antennas, needed in ((1, 5), (8, 40)):
        assert 2048 / 4 < frames_that_fit(fw.Link(channel=tdl, antennas=antennas), needed * gibibyte) <= 2048 / 2


def test_running_out_of_memory_changes_no_count():
    class Cramped(fw.Mmse):
        def forward(self, received, *told):
            if len(received) > room:
                raise torch.OutOfMemoryError
            return super().forward(received, *told)

    def state():
        return fw.measure(source, {"one": Cramped(source.link)}, fw.StopRule(600, 600), frames_per_call=1024).state()

    source, room = fw.FrameSource(fw.Link(n=16), 9), 1024
    expected = state()
    room = 100
    assert state() == expected
    room = 0
    with pytest.raises(fw.InputError, match="One frame does not fit"):
        state()


def test_one_frame_is_simulated_alone_and_is_that_of_its_block(monkeypatch):
    source, sizes = fw.FrameSource(fw.Link(n=32, antennas=2), 9, fade_powers=(1, 0.1)), []
    whole, propagate = source.block(1), fw.Link.propagate
    monkeypatch.setattr(fw.Link, "propagate", lambda link, *sent: sizes.append(len(sent[0])) or propagate(link, *sent))
    frame = source.frame(source.block_size + 5)
    torch.testing.assert_close((frame.received, frame.weights), (whole.received[5:6], whole.weights[5:6]))
    fw.measure(source, {"one": fw.Mmse(source.link)}, fw.StopRule(3, 3))
    assert sizes == [1, 3]


@pytest.mark.parametrize("name", ["gpu", "mps"])
def test_apples_gpu_is_refused(tmp_path, capsys, monkeypatch, name):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    words = [*SMALL_TRAINING, f"trainer.accelerator={name}", f"out={tmp_path}"]
    assert "double precision" in refusal(capsys, "train", *words)

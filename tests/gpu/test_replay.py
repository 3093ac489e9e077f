"""Replayed calls give what plain ones give."""

import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.gpu import fast_paths
from ftnwaft.gpu.replay import Replays, is_repeatable
from ftnwaft.numerics import tensors
from ftnwaft.training.replayed import replayed_loss
from tests.conftest import SMALL_TRAINING
from tests.helpers import detect, seeded

pytestmark = pytest.mark.gpu
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def test_gradients_that_are_found_with_the_loss_are_autograds():
    receiver = fw.PaIcMlmp(fw.Link(n=16), layers=2, learn=["damping", "residual"])
    receiver.unused = torch.nn.Parameter(torch.ones(1))
    frames = receiver.link.sample(2, 12, seeded())

    def loss(frames):
        return detect(receiver, frames).llr.tanh().mean()

    def gradients(value):
        return value, torch.autograd.grad(3 * value, list(receiver.parameters()), allow_unused=True)

    found = replayed_loss(lambda _, function, *inputs: function(*inputs), "", receiver, loss, frames)
    assert_close(gradients(found), gradients(loss(frames)))


def test_users_classes_and_hooks_are_never_replayed():
    class Own(fw.RappAmplifier):
        pass

    hooked = fw.Ep(fw.Link(n=16))
    hooked.link.amplifier.register_forward_hook(print)
    assert is_repeatable(fw.Ep(fw.Link(n=16), learn=["control"]))
    assert not is_repeatable(hooked) and not is_repeatable(fw.Ep(fw.Link(n=16, amplifier=Own())))


@needs_gpu
@torch.no_grad()
def test_a_replay_follows_new_frames_and_weights_and_outlives_the_caches():
    link, replays, calls, litter = fw.Link(n=64).to("cuda"), Replays(), [], []
    receiver = fw.PaIcMlmp(link, layers=3, learn=["damping"]).to("cuda")
    for seed in range(3):
        frames = link.sample(4, 15, seeded(seed))
        receiver.damping.offset += 0.5
        found = replays("", lambda frames: calls.append(1) or detect(receiver, frames), frames)
        assert_close(found, detect(receiver, frames))
        for cache in (tensors._REVERSALS, link.modulator._tables, link.pulses._tables, link._responses):
            cache.clear()
        with torch.cuda.stream(replays._stream):  # to take over any memory that this has freed
            litter += [torch.full((size,), torch.nan, device="cuda") for size in (64, 512, 2048) * 50]
    assert len(calls) == 3, "two to warm up, and one that is recorded"


@needs_gpu
@pytest.mark.parametrize(
    "work", [lambda x: x * float(x.sum()), lambda x: x + torch.rand(1).floor().to(x) + x[x > 0].sum()]
)
def test_a_function_that_needs_the_host_is_called_each_time(work):
    replays = Replays()
    for value in (1.0, 2.0):
        x = torch.full((3,), value, device="cuda")
        assert_close(replays("host", work, x), work(x))
        assert_close(replays("plain", torch.sin, x), x.sin())


@needs_gpu
def test_training_with_graphs_ends_with_the_weights_of_one_without(tmp_path, monkeypatch):
    def weights(name):
        words = *SMALL_TRAINING, "trainer.accelerator=cuda", "training.cases=[{},{qam:16}]", "trainer.max_steps=12"
        return fw.load_receiver(fw.train(*words, out=tmp_path / name).folder / "last.ckpt").layer_values()

    monkeypatch.setenv(fast_paths.VARIABLE, "graphs")
    replayed, replay = [], torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replayed.append(1) or replay(graph))
    found = weights("replayed")
    assert len(replayed) > 12
    monkeypatch.setenv(fast_paths.VARIABLE, "")
    assert_close(found, weights("plain"), atol=1e-4, rtol=1e-3)

"""What the commands do for a GPU, and for the machines that have one."""

from types import SimpleNamespace

import pytest
import torch
from lightning.fabric.plugins.environments.mpi import MPIEnvironment
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.evaluation.montecarlo import errors_by_frame
from ftnwaft.evaluation.supply import Supply
from ftnwaft.experiments.runs import train
from ftnwaft.training.module import ReceiverTraining
from tests.conftest import SMALL_TRAINING
from tests.helpers import refusal

BRIEF = [*SMALL_TRAINING, "trainer.max_steps=2", "training.validation_frames=1"]


class Changing(fw.ChannelModel):
    """Its longest delay differs from block to block."""

    def forward(self, frames, generator):
        paths = fw.PaperChannel()(frames, generator)
        return fw.Paths(paths.gains, paths.delays // int(torch.randint(1, 3, (), generator=generator)), paths.dopplers)


@pytest.mark.parametrize("channel", [fw.PaperChannel(), fw.ProfileChannel([0, 70], [0, -2]), Changing(5)], ids=type)
def test_frames_that_threads_draw_ahead_are_those_of_each_block(channel):
    source = fw.FrameSource(fw.Link(n=16, channel=channel, antennas=2), 9, 3, (1, 0.1), paired=True)
    with Supply(source, 1500) as supply:
        supply.draws_ahead = True
        batches = [one for frames in (range(5, 768), range(768, 1500)) for one in supply.batches(frames)]
    assert (len(batches) > 2) == isinstance(channel, Changing)
    blocks = [source.block(number) for number in range(6)]
    for name in ("bits", "received", "weights"):
        found, expected = (torch.cat([getattr(one, name) for one in parts]) for parts in (batches, blocks))
        assert_close(found, expected[5:1500])


def test_a_comparisons_trial_goes_on_when_memory_runs_out():
    class Cramped(fw.Mmse):
        def forward(self, received, *told):
            if len(received) > 20:
                raise torch.OutOfMemoryError
            return super().forward(received, *told)

    source, frames = fw.FrameSource(fw.Link(n=16), 9), range(200, 300)
    expected = errors_by_frame(source, fw.Mmse(source.link), range(300))[200:]
    assert errors_by_frame(source, Cramped(source.link), frames).tolist() == expected.tolist()


def test_one_device_needs_no_mpi_and_leaves_torch_as_it_was(tmp_path, monkeypatch):
    def no_library():
        raise RuntimeError("cannot load MPI library")

    def state():
        return torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.allow_tf32

    seen = []
    monkeypatch.setattr(MPIEnvironment, "detect", no_library)
    monkeypatch.setattr(ReceiverTraining, "on_train_start", lambda _: seen.append(state()))
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    fw.train(*BRIEF, "trainer.deterministic=true", out=tmp_path)
    assert seen == [(True, False)] and state() == (False, True)


def test_a_training_that_runs_out_of_memory_says_what_to_do_and_can_go_on(tmp_path, capsys, monkeypatch):
    def too_large(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch:
        patch.setattr(ReceiverTraining, "_loss", too_large)
        message = refusal(capsys, "train", *BRIEF, f"out={tmp_path}")
    assert "training.batch_size" in message and f"--resume {tmp_path / 'last.ckpt'}" in message
    assert fw.train(resume=tmp_path).checkpoint.is_file()


def test_a_step_may_take_as_much_as_the_card_has(monkeypatch):
    receiver = fw.PaIcMlmp(fw.Link())
    stream = SimpleNamespace(batch_size=40 * 2**30 // receiver.training_bytes(), some_links=lambda: [receiver.link])
    module, card = SimpleNamespace(stream=stream, receiver=receiver), SimpleNamespace(total_memory=80 * 2**30)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    train._require_to_fit(module, torch.device("cuda"))
    card.total_memory = 24 * 2**30
    for device, limit in (("cuda", 24), ("cpu", 16)):
        with pytest.raises(fw.InputError, match=f"about 40 GiB.* is {limit}\\."):
            train._require_to_fit(module, torch.device(device))

"""What decides the speed of plain torch, the hand-written backward passes, compiling and exporting."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from benchmarks import launches
from ftnwaft.export.programs import real_inputs, write_programs
from ftnwaft.receivers.detectors.projection import Band
from tests.helpers import detect, noise, seeded


def test_launches_and_waits_off_the_cpu():
    step, ep = launches.training_step(), launches.detection(fw.Ep)
    assert launches.detection(fw.PaIcMlmp).names.total() <= 2000
    assert step.names.total() <= 6000 and step.waits == 0
    assert launches.detection(fw.Ep, channel=fw.TdlChannel()).names.total() <= ep.names.total() <= 7500


def test_the_count_sees_a_copy_that_blocks():
    assert launches.counted(lambda: torch.ones(3).to("meta") + 1).waits == 1


def test_paths_keep_their_shared_delays_on_another_device():
    paths = fw.Link(channel=fw.ProfileChannel([0, 70], [0, -2])).channel(5, seeded())
    assert paths.to(torch.empty(0, device="meta")).delays.stride(0) == 0


@pytest.mark.parametrize("receiver", [fw.Mmse, fw.PaIcMlmp, fw.Ep])
def test_the_form_for_a_gpu_gives_the_same_llrs_and_gradients(receiver, monkeypatch):
    link = fw.Link(n=24, qam=16, antennas=2).double()
    frames = link.sample(3, 18, seeded())

    def outcome():
        received = frames.received.clone().requires_grad_()
        llr = receiver(link)(received, frames.channel, frames.noise_variance).llr
        return llr, *torch.autograd.grad(llr.tanh().sum(), received)

    expected = outcome()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert_close(outcome(), expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("delays", [(0, 1, 2), (-7, 0, 3, 9)])
def test_hand_written_backward_passes(delays):
    gains, taps, least = noise(1, len(delays), 5), noise(len(delays)).real, torch.full((1, 1, 1), 0.4).double()

    def through_both_layers(error, total, variance):
        mean, variance = Band.of_channel(gains, delays).project(error, total, variance, least)
        band = Band.of_filter(taps, delays, 5)
        return band.project(mean, band.spread(variance) + 0.1, variance, least)

    inputs = [noise(1, 1, 5, seed=1), 1 + noise(1, 1, 5, seed=2).abs(), noise(1, 2, 5, seed=3).abs()]
    inputs = [one.requires_grad_() for one in inputs]
    assert torch.autograd.gradcheck(through_both_layers, inputs)
    assert torch.autograd.gradgradcheck(through_both_layers, inputs, fast_mode=True)


def controlled(kind, link):
    receiver = kind(link, layers=3, learn=["control"], **({"cg_steps": 2} if kind is fw.Ep else {}))
    for seed, parameter in enumerate(receiver.parameters()):
        parameter.data = 0.1 * torch.randn(parameter.shape, generator=seeded(seed))
    return receiver


@pytest.mark.parametrize("kind", [fw.PaIcMlmp, fw.Ep])
def test_a_layer_compiles_to_one_graph_with_equal_results(kind):
    receiver, graphs = controlled(kind, fw.Link(n=32)), []
    frames = receiver.link.sample(2, 12, seeded())

    def outcome():
        llr = detect(receiver, frames).llr
        return llr, *torch.autograd.grad(llr.tanh().sum(), receiver.control.write)

    expected = outcome()
    receiver.compile_layers(fullgraph=True, backend=lambda graph, inputs: graphs.append(graph) or graph)
    assert_close(outcome(), expected, atol=1e-3, rtol=1e-3)
    assert 1 <= len(graphs) <= 2


@pytest.mark.parametrize("kind", [fw.PaIcMlmp, fw.Ep])
def test_onnx_runtime_and_the_torch_program_give_the_same_bits(kind, tmp_path):
    import onnxruntime

    receiver = controlled(kind, fw.Link(n=32, qam=16))
    receiver.layers = 2
    example, frames = (receiver.link.sample(2, 20, seeded(seed)) for seed in (0, 1))
    write_programs(receiver, example, tmp_path / "a.pt2", tmp_path / "a.onnx")
    expected, inputs = detect(receiver, frames), real_inputs(frames)
    arrays = {name: value.numpy() for name, value in inputs.items()}
    for bits, llr in (
        onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, arrays),
        torch.export.load(tmp_path / "a.pt2").module()(*inputs.values()),
    ):
        np.testing.assert_array_equal(bits, expected.bits)
        np.testing.assert_allclose(llr, expected.llr, atol=1e-3, rtol=1e-3)

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ftnwaft as fw
from tests import dense
from tests.helpers import RECEIVERS, dense_channel, detect, seeded


def frames_with_colliding_delays(link, snr_db=18):
    drawn = link.sample(2, snr_db, seeded())
    paths = fw.Paths(drawn.paths.gains, torch.tensor([[2, 2, 5], [0, 1, 4]]), drawn.paths.dopplers)
    return link(drawn.bits, snr_db, seeded(1), paths)


def assert_follows_algorithm_1(receiver, reference, frames, extra_noise=0.0, tolerance=1e-8, **options):
    observation = receiver.observe(frames.received, frames.channel, frames.noise_variance)
    with torch.no_grad():
        layers = list(receiver.iterate(observation))
    for index, sigma2 in enumerate(frames.noise_variance + extra_noise):
        arguments = frames.received[index].numpy(), dense_channel(frames, index), float(sigma2), receiver.layers
        for layer, expected in zip(layers, reference.algorithm_1(*arguments, **options), strict=True):
            for ours, theirs in zip((layer.symbols, *layer.message), expected, strict=True):
                np.testing.assert_allclose(ours[index], theirs, atol=tolerance, rtol=0)


@pytest.mark.parametrize("alpha", [0, 0.37, 1, 1.5])
@pytest.mark.parametrize("qam", [4, 16])
@pytest.mark.parametrize("n", [12, 32, 37])
def test_pa_ic_mlmp_is_algorithm_1(alpha, qam, n):
    link = fw.Link(n=n, qam=qam, alpha=alpha, bussgang="gaussian").double()
    frames = frames_with_colliding_delays(link)
    assert_follows_algorithm_1(fw.PaIcMlmp(link), dense.DenseLink(n, qam, alpha), frames)


@pytest.mark.parametrize("distortion_as_noise", [True, False])
def test_mp_is_algorithm_1_without_cancellation(distortion_as_noise):
    link = fw.Link(n=32).double()
    frames = frames_with_colliding_delays(link)
    extra = distortion_as_noise * link.calibration().distortion_power * frames.channel.mean_power()[:, 0]
    receiver = fw.Mp(link, distortion_as_noise=distortion_as_noise)
    assert_follows_algorithm_1(receiver, dense.DenseLink(32), frames, extra, cancel=False)


def test_learned_values_start_at_the_papers_stay_in_range_and_are_used():
    link = fw.Link(n=32).double()
    receiver = fw.PaIcMlmp(link, layers=4, learn=["damping", "residual"])
    assert receiver.layer_values()["damping"].tolist() == pytest.approx([0.6] * 4, abs=1e-15)
    assert receiver.layer_values()["residual"].tolist() == pytest.approx([0.25] * 4, abs=1e-15)
    for parameter in receiver.parameters():
        parameter.data = torch.tensor([1.0, -30.0, 30.0, -1.0])
    damping, residual, _ = (values.detach().numpy() for values in receiver.layer_values().values())
    assert 0 < damping.min() < damping.max() <= 1
    frames = frames_with_colliding_delays(link)
    assert_follows_algorithm_1(receiver, dense.DenseLink(32), frames, damping=damping, rho=residual)


def test_distortion_power_is_that_of_the_dense_chain():
    model = dense.DenseLink(256)
    waveform = model.transmit @ model.W @ np.random.default_rng(0).choice(model.points, (256, 400))
    distortion = model.receive @ (dense.rapp(model.gamma * waveform) - model.kappa * waveform)
    assert fw.Link(n=256).calibration().distortion_power == pytest.approx(np.mean(np.abs(distortion) ** 2), rel=0.04)


@pytest.mark.parametrize(("alpha", "n"), [(0, 128), (0.5, 127), (0.9, 100)])
def test_mmse_is_the_dense_solution_made_unbiased(alpha, n):
    link = fw.Link(n=n, qam=16, alpha=alpha, bussgang="gaussian").double()
    frames = frames_with_colliding_delays(link, snr_db=24)
    receiver = fw.Mmse(link, tolerance=1e-12)
    estimate = receiver.equalise(frames.received, frames.channel, frames.noise_variance)
    for index in range(2):
        H = dense_channel(frames, index)
        A = dense.DenseLink(n, 16, alpha).linear_model(H)
        distortion = float(link.calibration().distortion_power) * np.sum(np.abs(H) ** 2) / n
        weights = np.linalg.solve(A.conj().T @ A + (10**-2.4 + distortion) * np.eye(n), A.conj().T)
        expected = weights @ frames.received[index].numpy()
        np.testing.assert_allclose(estimate[index], expected, atol=1e-8)
        unbiased = expected / np.diag(weights @ A).real
        ours = detect(receiver, frames).symbols[index].numpy()
        assert np.linalg.norm(ours - unbiased) < 0.5 * np.linalg.norm(expected - unbiased)
        sent = frames.symbols[index].numpy()
        assert np.linalg.norm(ours - sent) < 1.02 * np.linalg.norm(unbiased - sent)


def test_mmse_in_single_precision_holds_at_60_db():
    link = fw.Link(n=128, qam=64, xi=0.7, amplifier=fw.LinearAmplifier()).double()
    frames = link.sample(16, 60, seeded())
    exact = fw.Mmse(link, tolerance=1e-12).equalise(frames.received, frames.channel, frames.noise_variance)
    single = fw.Mmse(link).equalise(frames.received.to(torch.complex64), frames.channel, frames.noise_variance)
    errors = [(estimate - frames.symbols).abs().square().mean() for estimate in (single, exact)]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize(("qam", "alpha", "linear"), [(4, 0.9, False), (16, 1.0, True)])
def test_extreme_inputs_give_finite_llrs_and_gradients(receiver, qam, alpha, linear):
    settings = {"xi": 1, "amplifier": fw.LinearAmplifier()} if linear else {}
    link = fw.Link(n=24, qam=qam, alpha=alpha, **settings)
    snr_db = torch.tensor([60, 100, 300, torch.inf, -30, 20, 20, torch.inf, torch.inf])
    drawn = link.sample(len(snr_db), snr_db, seeded())
    drawn.paths.gains[5, 0] = drawn.paths.gains[6:8] = drawn.paths.gains[8, 1:] = 0
    frames = link(drawn.bits, snr_db, seeded(), drawn.paths)
    inputs = [frames.received, frames.channel.gains, frames.noise_variance]
    inputs = [value.clone().requires_grad_() for value in inputs]
    detection = receiver(link)(inputs[0], fw.ChannelTaps(inputs[1], frames.channel.delays), inputs[2])
    loss = torch.nn.functional.binary_cross_entropy_with_logits(detection.llr, frames.bits.float())
    gradients = torch.autograd.grad(loss, inputs)
    assert [bool(value.isfinite().all()) for value in (*detection, *gradients)] == [True] * 6
    assert detection.llr[6:8].abs().max() < 1e-3, "a dead channel tells nothing"
    assert torch.equal(detection.bits[8], frames.bits[8]) or not linear
    with torch.no_grad():
        assert detect(receiver(link), frames).llr.isfinite().all()


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_result_depends_neither_on_the_level_nor_on_the_batch(receiver):
    link = fw.Link(n=100).double()
    frames = link.sample(3, 15, seeded())
    one = frames[1:2]
    faint = fw.ChannelTaps(one.channel.gains * 1e-7, one.channel.delays)
    alone = receiver(link)(one.received * 1e-7, faint, one.noise_variance * 1e-14)
    assert_close(alone.llr[0], detect(receiver(link), frames).llr[1], atol=1e-4, rtol=1e-4)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.largest, self.devices = 0, set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            self.largest = max(self.largest, tensor.numel())
            self.devices |= {tensor.device.type} if tensor.ndim else set()
        return result


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_meta_device_sees_no_stray_tensor_and_nothing_quadratic(receiver, monkeypatch):
    monkeypatch.setattr("ftnwaft.receivers.mmse.MAX_STEPS", 130)  # on this device it would run all 4,000
    link = fw.Link(n=8192, qam=16).to("meta")
    frames = link.sample(1, 20, seeded())
    detector = receiver(link).to("meta")
    link.calibration()
    with Recorder() as recorder:
        detection = detect(detector, frames)
    assert recorder.devices == {"meta"}
    assert recorder.largest <= 2 * 4 * 17 * link.n, "two parts, four branches and the diagonals of G"
    assert detection.llr.shape == frames.bits.shape


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("receiver", RECEIVERS)
def test_cuda_agrees_with_the_cpu(receiver):
    links = [fw.Link(n=64).double().to(device) for device in ("cpu", "cuda")]
    llrs = [detect(receiver(link).to(link.device), link.sample(4, 15, seeded())).llr.cpu() for link in links]
    assert_close(*llrs, atol=1e-3, rtol=1e-3)


def test_wrong_shapes_are_named():
    link = fw.Link(n=16)
    frames = link.sample(2, 10, seeded())
    with pytest.raises(fw.InputError, match=r"\[2, 15\]: use \[frames, 16\]"):
        fw.Mmse(link)(frames.received[:, 1:], frames.channel, 0.1)
    with pytest.raises(fw.InputError, match="3 noise variances"):
        fw.Mmse(link)(frames.received, frames.channel, torch.ones(3))

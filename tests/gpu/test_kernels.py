"""The Triton kernels: on a GPU where there is one, and otherwise in Triton's interpreter."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.gpu import loading
from ftnwaft.link.coding import layered
from ftnwaft.link.coding.ldpc import encoder_for
from ftnwaft.numerics.banded import Banded
from ftnwaft.receivers.model import projection
from ftnwaft.receivers.model.projection import Band
from tests.helpers import noise, seeded

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
# Before 3.7, the interpreter cannot run a loop with NumPy 2.4 or later.
pytest.importorskip("triton", "3.7" if DEVICE == "cpu" and np.lib.NumpyVersion(np.__version__) >= "2.4.0" else None)
pytestmark = pytest.mark.gpu


@pytest.fixture
def kernels(monkeypatch):
    for module in ("numerics.banded", "receivers.model.projection"):
        monkeypatch.setattr(f"ftnwaft.{module}.has_kernels", lambda _: True)
    monkeypatch.setattr(Banded, "_rows", None)  # so that no other form can stand in
    monkeypatch.setattr(projection, "_edges", None)


def dense(diagonals, shifts):
    n = diagonals.shape[-1]
    matrix, rows = diagonals.new_zeros(*diagonals.shape[:-2], n, n), torch.arange(n)
    for diagonal, shift in zip(diagonals.unbind(-2), shifts, strict=True):
        matrix[..., rows, (rows + shift) % n] += diagonal
    return matrix


@pytest.mark.parametrize(
    ("of_matrix", "of_x", "shifts", "n", "dtype"),
    [
        ((2,), (2,), (-1, 0, 1), 300, torch.complex64),
        ((2, 3), (2, 1), (0, -1, -2), 5, torch.complex128),
        ((), (2, 2), tuple(range(-8, 9)), 6, torch.float32),
        ((1,), (3,), (7, 8), 5, torch.float64),
    ],
)
def test_a_banded_product_and_its_gradient_are_the_dense_ones(kernels, of_matrix, of_x, shifts, n, dtype):
    diagonals, x = noise(*of_matrix, len(shifts), n), noise(*of_x, n, seed=1).conj()
    diagonals, x = ((one if dtype.is_complex else one.imag).to(dtype) for one in (diagonals, x))

    def with_gradient(product, x):
        found = product(x.requires_grad_())
        return found.cpu(), torch.autograd.grad(found, x, found)[0].cpu()

    expected = with_gradient(lambda x: (dense(diagonals, shifts) @ x[..., None])[..., 0], x)
    assert_close(
        with_gradient(Banded(diagonals.to(DEVICE), shifts), x.detach().to(DEVICE)), expected, atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize(("delays", "n"), [((0, 1, 2), 260), ((-3, -2), 5), (tuple(range(-2, 3)), 5)])
@pytest.mark.parametrize("layer", ["channel", "filter"])
def test_messages_and_their_gradients_are_those_of_the_dense_equations(kernels, layer, delays, n):
    rows = 1 if layer == "channel" else 3
    taps = noise(2, len(delays), n) if layer == "channel" else noise(len(delays)).real
    matrix = dense(taps[:, None] if layer == "channel" else taps[:, None].expand(-1, n), [-one for one in delays])
    variance = noise(2, 3, n, seed=1).abs()
    spread = (matrix.abs().square() @ variance.sum(1, keepdim=True)[..., None])[..., 0]
    inputs = noise(2, 2, rows, n, seed=2).real, 1 + noise(2, rows, 1, seed=3).abs(), spread, variance

    def densely(error, floor, spread, variance):
        weights = 1 / ((floor + spread)[..., None] - matrix.abs().square() * variance[..., None, :])
        found = 1 / (matrix.abs().square() * weights).sum(-2)
        mean = found * (matrix.conj() * torch.complex(*error)[..., None] * weights).sum(-2)
        return torch.stack([mean.real, mean.imag]), found

    def with_gradients(project, device):
        given = [one.to(device).requires_grad_() for one in inputs]
        mean, variance = project(*given)
        gradients = torch.autograd.grad(mean.sin().sum() + variance.log().sum(), given)
        return [one.cpu() for one in (mean, variance, *gradients)]

    taps = taps.to(DEVICE)
    band = Band.of_channel(taps, delays) if layer == "channel" else Band.of_filter(taps, delays, n)
    assert_close(with_gradients(band.project, DEVICE), with_gradients(densely, "cpu"))


@pytest.mark.parametrize(("rate", "symbols"), [(0.6, 24), (0.5, 700)][: 1 + (DEVICE == "cuda")])
def test_the_decoder_follows_the_torch_definition(rate, symbols):
    code = fw.LdpcCode(rate).for_link(symbols, 2)
    graph = encoder_for(*code._size).graph
    sent = 2.0 * code(torch.randint(2, (2, code.information_bits), generator=seeded())) - 1
    llr = torch.tensor([[6.0], [0.7]]) * sent + torch.randn(sent.shape, generator=seeded(1))
    odds = torch.ones(2, graph.bits)
    odds[:, graph.fillers], odds[:, graph.sent] = 1e20, (-llr).exp()
    expected, solved = layered.decode_in_torch(graph, odds, 3)
    found, found_solved = layered.decode_on_gpu(graph, odds.to(DEVICE), 3)
    assert found_solved.tolist() == solved.tolist() == [True, False]
    assert_close(found.cpu().log(), expected.log(), atol=1e-3, rtol=1e-2)


def test_kernels_that_cannot_load_are_reported_once(monkeypatch):
    def no_compiler(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("ftnwaft.gpu.banded.banded_product", no_compiler)
    with pytest.warns(UserWarning, match="C compiler.*plain torch") as warned:
        assert [loading._kernels_run(torch.device("meta")) for _ in range(2)] == [False, False]
    assert len(warned) == 1

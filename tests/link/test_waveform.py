import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.link.stages.pulses import root_raised_cosine
from tests import dense
from tests.helpers import noise, seeded

CPU = torch.device("cpu")
lengths, orders, rates = st.integers(4, 70), st.floats(-2, 2), st.floats(-1, 1)


@given(lengths, orders, rates)
def test_waft_is_the_papers_matrix_and_unitary(n, alpha, beta):
    identity = torch.eye(n, dtype=torch.complex128)
    matrix = fw.Waft(n, alpha, beta)(identity).T
    np.testing.assert_allclose(matrix, sum(dense.branches(n, alpha, beta)), atol=1e-10)
    assert_close(matrix.mH @ matrix, identity)


@given(lengths, orders, orders, rates)
def test_waft_orders_add(n, first, second, beta):
    x = noise(2, n)
    assert_close(fw.Waft(n, first, beta)(fw.Waft(n, second, beta)(x)), fw.Waft(n, first + second, beta)(x))


def test_long_chirps_keep_single_precision():
    waft, x = fw.Waft(60_000), noise(1, 60_000)
    assert (waft(x.to(torch.complex64)) - waft(x)).abs().max() < 1e-5


@given(st.integers(6, 40), orders, st.floats(0.3, 1), st.integers(2, 5), st.integers(1, 9))
def test_every_operator_has_its_adjoint(n, alpha, xi, oversampling, span):
    link = fw.Link(n=n, alpha=alpha, xi=xi, oversampling=oversampling, span=span).double()
    frames, x = link.sample(2, 10, seeded()), noise(2, n)
    model = fw.Mmse(link).observe(frames.received, frames.channel, frames.noise_variance)
    pairs = [(part.forward, part.adjoint) for part in (link.waft, link.guard, frames.channel, model)]
    filters = (link.pulses.transmit_filter(n, x), link.pulses.receive_filter(n, x))
    for forward, adjoint in pairs + [(part.interpolate, part.decimate) for part in filters]:
        y = noise(*forward(x).shape, seed=1)
        assert_close((y.conj() * forward(x)).sum(), (adjoint(y).conj() * x).sum())


def test_pulse_at_its_singular_point():
    assert root_raised_cosine(torch.tensor(5 / 3, dtype=torch.float64), 0.15) == pytest.approx(-0.1311, abs=5e-5)


@pytest.mark.parametrize("rolloff", [0, 0.15, 0.25, 0.99, 1])
@pytest.mark.parametrize(("oversampling", "span"), [(4, 8), (3, 7)])
def test_pulses_match_the_textbook_formula(rolloff, oversampling, span):
    taps = fw.Pulses(1.0, rolloff, oversampling, span).transmit_taps(CPU)
    np.testing.assert_allclose(taps, dense.pulse(1, rolloff, oversampling, span), atol=1e-12)
    assert_close(taps, taps.flip(0))
    assert taps.square().sum() == pytest.approx(oversampling)


@pytest.mark.parametrize("order", [4, 16, 64, 256])
def test_constellation_is_gray_with_unit_energy(order):
    qam = fw.Qam(order).double()
    labels = ((torch.arange(order)[:, None] >> torch.arange(qam.bits_per_symbol)) & 1).to(torch.uint8)
    points = qam(labels)
    distance = (points - points.T).abs()
    neighbours = torch.isclose(distance, distance[distance > 0].min())
    assert ((labels[:, None] != labels).sum(-1)[neighbours] == 1).all()
    assert points.abs().square().mean() == pytest.approx(1, abs=1e-14)
    noisy = noise(500, 1)
    assert torch.equal(qam.decide(noisy), labels[(noisy - points.T).abs().argmin(-1)])


def test_papr_is_the_papers():
    for value, published in ((1.0, 11.96), (0.8, 11.48), (0.6, 11.04)):
        level = fw.measure_papr(fw.Link(alpha=value, xi=value), frames=80_000).level(1e-3)
        assert level.value == pytest.approx(published, abs=0.15)
        assert level.low < level.value < level.high

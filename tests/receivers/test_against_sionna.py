import pytest
import torch
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import LinearDetector
from sionna.phy.signal import RootRaisedCosineFilter
from torch.testing import assert_close

import ftnwaft as fw
from tests import dense
from tests.helpers import dense_channel, detect, noise, seeded

DOUBLE = {"precision": "double", "device": "cpu"}


def dense_inputs(link, frames):
    """The received samples, channel matrices and noise covariances that Sionna's detectors take."""
    model = dense.DenseLink(link.n, alpha=link.waft.alpha, xi=link.pulses.xi)
    gain = complex(link.calibration().gain)
    matrices = [gain * dense_channel(frames, index) @ model.G @ model.W for index in range(len(frames.bits))]
    covariance = frames.noise_variance[:, None, None] * torch.eye(link.n, dtype=torch.complex128)
    return frames.received, torch.stack([torch.from_numpy(matrix) for matrix in matrices]), covariance


@pytest.mark.parametrize("bits_per_symbol", [2, 4, 6, 8])
def test_labels_and_llrs(bits_per_symbol):
    qam = fw.Qam(2**bits_per_symbol).double()
    bits = torch.randint(2, (3, 400 * bits_per_symbol), generator=seeded()).double()
    assert_close(qam(bits), Mapper("qam", bits_per_symbol, **DOUBLE)(bits))
    received, variance = noise(3, 50), torch.tensor(0.07, dtype=torch.float64)
    assert_close(qam.llr(received, variance), Demapper("app", "qam", bits_per_symbol, **DOUBLE)(received, variance))


@pytest.mark.parametrize(("rolloff", "oversampling", "span"), [(0.3, 4, 8), (0.25, 4, 8), (1.0, 3, 7)])
def test_rrc_taps(rolloff, oversampling, span):
    theirs = RootRaisedCosineFilter(span, oversampling, rolloff, **DOUBLE).coefficients
    ours = fw.Pulses(1.0, rolloff, oversampling, span).transmit_taps(torch.device("cpu"))
    assert_close(ours / ours.norm(), theirs / theirs.norm(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("bits_per_symbol", "share_that_may_differ"), [(2, 0), (4, 2e-3)])
def test_lmmse_decisions(bits_per_symbol, share_that_may_differ):
    link = fw.Link(n=128, qam=2**bits_per_symbol).double()
    frames = link.sample(24, 20, seeded())
    detector = LinearDetector("lmmse", "bit", "maxlog", "qam", bits_per_symbol, hard_out=True, **DOUBLE)
    theirs = detector(*dense_inputs(link, frames)).flatten(1)
    ours = detect(fw.Mmse(link, distortion_as_noise=False), frames).bits
    assert (ours != theirs).double().mean() <= share_that_may_differ
    assert 0 < (ours != frames.bits).sum() <= 1.02 * (theirs != frames.bits).sum()

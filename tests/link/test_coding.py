from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import ftnwaft as fw
from benchmarks.flooding import FloodingCode
from ftnwaft.evaluation.intervals import proportion_interval
from tests.helpers import cli, detect, noise, plain_link, refusal, rows_of, seeded


def test_bler_on_the_plain_link_is_that_of_sionnas_own_chain():
    frames, ebn0_db = 1536, 4.0
    link, by_default = (
        plain_link(n=64, qam=16, span=16, code=code, snr_reference="ebn0")
        for code in (FloodingCode(0.5), fw.LdpcCode(0.5))
    )
    receivers = {"ours": fw.Mmse(link), "default": fw.Mmse(by_default)}
    tally = fw.measure(fw.FrameSource(link, ebn0_db), receivers, fw.StopRule(frames, frames))
    encoder, variance = LDPC5GEncoder(128, 256, 4, device="cpu"), torch.tensor(10 ** (-ebn0_db / 10) / 2)
    bits = torch.randint(2, (frames, 128), generator=seeded()).float()
    received = Mapper("qam", 4, device="cpu")(encoder(bits)) + variance.sqrt() * noise(frames, 64).cfloat()
    llr = Demapper("app", "qam", 4, device="cpu")(received, variance)
    decoded = LDPC5GDecoder(encoder, device="cpu")(llr)
    ours, theirs = tally.frame_error_rate("ours"), proportion_interval(int((decoded != bits).any(-1).sum()), frames)
    assert 0.05 < theirs.value < 0.5
    assert ours.low < theirs.high and theirs.low < ours.high
    assert tally.frame_error_rate("default").value < ours.value


@pytest.mark.parametrize("width", [2, 4, 6])
def test_llrs_with_priors_agree_with_a_sum_over_all_points(width):
    qam = fw.Qam(2**width).double()
    labels = (np.arange(2**width)[:, None] >> np.arange(width)) & 1
    points = qam(torch.from_numpy(labels))[:, 0].numpy()
    received, prior = noise(1, 9), 2 * noise(1, 9 * width, seed=1).real
    weights = -(np.abs(received.numpy().T - points) ** 2) / 0.3 + prior.reshape(9, width).numpy() @ labels.T
    expected = [logsumexp(weights[:, bit == 1], 1) - logsumexp(weights[:, bit == 0], 1) for bit in labels.T]
    ours = qam.llr(received, torch.tensor(0.3, dtype=torch.float64), qam.log_prior(prior))
    assert np.allclose(ours.reshape(9, width).T, expected)


@pytest.mark.parametrize("kind", [partial(fw.Ep, cg_tolerance=1e-5), partial(fw.PaIcMlmp, layers=5)])
def test_priors_help_alike_on_both_paths(kind):
    link = fw.Link(n=128, qam=16)
    frames = link.sample(8, 18, seeded())
    prior = 2 * (2.0 * frames.bits - 1) + 2 * torch.randn(frames.bits.shape, generator=seeded(1))
    inputs, receiver = (frames.received, frames.channel, frames.noise_variance), kind(link)
    plain, fused = receiver(*inputs, prior), fw.Fused(receiver)(*inputs, prior)
    assert (plain.symbols - fused.symbols).abs().max() < 3e-3
    assert ((plain.llr > prior) != frames.bits).sum() < 0.9 * (receiver(*inputs).bits != frames.bits).sum()


@pytest.mark.parametrize("kind", [fw.Ep, partial(fw.load_receiver, "pa_ic_mlmp_wide")])
def test_iterating_with_the_decoder_saves_frames(kind):
    lost = []
    for iterations in (1, 4):
        link = fw.Link(n=128, qam=16, xi=0.7, ibo_db=0, code=fw.LdpcCode(0.5, iterations))
        frames = link.sample(96, 17, seeded())
        lost.append((detect(fw.FullReceiver(fw.Fused(kind(link))), frames).bits != frames.bits).any(-1).sum())
    assert lost[1] < 0.8 * lost[0]


def test_a_subclass_with_an_iterate_of_its_own_makes_every_pass():
    class Own(fw.PaIcMlmp):
        def iterate(self, observation):
            yield from super().iterate(observation)

    link = fw.Link(n=64, code=fw.LdpcCode(0.5, 3))
    frames = link.sample(4, 6, seeded())
    once = link.code.decode(detect(fw.PaIcMlmp(link), frames).llr)
    own, ours = (detect(fw.FullReceiver(kind(link)), frames).llr for kind in (Own, fw.PaIcMlmp))
    assert torch.equal(own, ours) and not torch.equal(own, once)


@pytest.mark.draws
def test_coded_run_counts_information_bits_and_goodput(tmp_path, capsys):
    words = ["code=ldpc", "sweep.code_rate=[0.5,0.75]", "link.n=64", "receivers=[mmse]", "snr_db=14", "aclr_db=28"]
    cli("evaluate", *words, "stop.max_frames=64", f"out={tmp_path}")
    for row, bits in zip(rows_of(tmp_path), (64, 96), strict=True):
        assert float(row["ber"]) == pytest.approx(int(row["bit_errors"]) / (64 * bits))
        assert float(row["goodput"]) == pytest.approx((1 - int(row["frame_errors"]) / 64) * bits / (85 * 0.9 * 1.3))
        assert float(row["adjacent_aclr_db"]) == pytest.approx(28, abs=0.01)
    assert all((tmp_path / f"{name}.png").exists() for name in ("bler", "goodput", "best_goodput"))
    assert "csi" in refusal(capsys, "evaluate", "--resume", tmp_path, "csi=estimated")

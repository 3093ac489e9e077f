from functools import partial

import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import ftnwaft as fw
from benchmarks.flooding import FloodingCode
from benchmarks.launches import counted
from ftnwaft.link.coding import layered
from tests.helpers import detect, seeded


def noisy(code, frames, snr):
    bits = torch.randint(2, (frames, code.information_bits), generator=seeded())
    sent = 2.0 * code(bits) - 1
    return bits, 2 * snr * (sent + torch.randn(sent.shape, generator=seeded(1)) / snr**0.5)


@pytest.fixture(params=["compiled", "torch"])
def path(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(layered, "_kernel", lambda: None)


# Both base graphs, with and without filler bits, and lifting sizes that do not fill the vector lanes.
@pytest.mark.parametrize(
    ("rate", "symbols", "width", "snr"), [(0.2, 50, 2, 0.15), (0.5, 100, 4, 0.7), (0.8, 90, 6, 1.8)]
)
def test_soft_outputs_are_those_of_sionnas_layered_schedule(path, rate, symbols, width, snr):
    code = fw.LdpcCode(rate, decoder_steps=3).for_link(symbols, width)
    llr = noisy(code, 4, snr)[1].clamp(-7, 7)  # the two limit larger ones differently
    encoder = LDPC5GEncoder(code.information_bits, code.length, width, device="cpu")
    options = {"cn_schedule": "layered", "hard_out": False, "num_iter": 3, "device": "cpu"}
    information = LDPC5GDecoder(encoder, "boxplus", **options)(llr)
    codeword = LDPC5GDecoder(encoder, "boxplus", return_infobits=False, **options)(llr)
    assert (codeword - llr).abs().max() > 0.1
    torch.testing.assert_close(code.decode(llr), information, atol=2e-3, rtol=1e-3)
    torch.testing.assert_close(code.extrinsic(llr), codeword - llr, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(("rate", "snr"), [(0.2, 0.42), (0.5, 1.4), (0.92, 6.0)])
def test_it_loses_no_more_frames_than_sionnas_and_is_certain_of_those_that_it_solves(path, rate, snr):
    ours, theirs = (kind(rate).for_link(256, 2) for kind in (fw.LdpcCode, FloodingCode))
    bits, llr = noisy(ours, 48, snr)
    lost, lost_by_sionna = (((code.decode(llr) > 0) != bits).any(-1) for code in (ours, theirs))
    assert 0 < lost.sum() <= lost_by_sionna.sum() < 48
    assert torch.equal(ours.extrinsic(llr).abs().amin(-1) > 15, ~lost)


def test_llrs_of_any_size_stay_finite(path):
    code = fw.LdpcCode(0.5).for_link(64, 2)
    bits, llr = noisy(code, 3, 10.0)
    llr = llr * torch.tensor([[1e30], [0.0], [1.0]])
    llr[2] = 1e30 * torch.randn(code.length, generator=seeded(2)).sign()
    decoded = code.decode(llr)
    assert decoded.isfinite().all() and torch.equal(decoded[0] > 0, bits[0] > 0) and not decoded[1].any()


def test_off_the_cpu_a_whole_batch_is_decoded_with_no_wait():
    link = fw.Link(n=32, code=fw.LdpcCode(0.7, iterations=2, decoder_steps=1)).to("meta")
    receiver = fw.FullReceiver(fw.Ep(link, layers=1, cg_steps=1).to("meta"))
    few, many = (counted(partial(detect, receiver, link.sample(count, 9, seeded()))) for count in (2, 100))
    assert few.waits == 0 and few.names == many.names


@pytest.mark.parametrize(
    ("bits", "length", "graph"),
    [(308, 400, 2), (309, 400, 1), (3840, 8000, 2), (3841, 8000, 1), (3840, 12800, 2), (686, 1000, 2), (687, 1000, 1)],
)
def test_the_base_graph_is_chosen_without_the_crc(bits, length, graph):
    code = fw.LdpcCode(bits / length).for_link(length // 2, 2)
    sent = torch.randint(2, (1, bits), generator=seeded())
    assert torch.equal(code(sent), LDPC5GEncoder(bits, length, 2, f"bg{graph}", device="cpu")(sent.float()).byte())


def test_a_few_bits_that_are_wrong_and_certain_do_not_upset_the_rest(path):
    code = fw.LdpcCode(0.5).for_link(464, 2)
    bits, llr = noisy(code, 32, 40.0)
    wrong = torch.rand(llr.shape, generator=seeded(2)) < 0.04
    overconfident = torch.where(wrong, -llr, llr)
    assert torch.equal(code.decode(overconfident) > 0, bits > 0)
    assert torch.equal(code.extrinsic(overconfident) > 0, llr > 0)


@pytest.mark.parametrize("symbols", [12, 30, 47, 90, 200, 333, 700, 1056])
def test_codewords_are_sionnas(symbols):
    for rate, width in ((0.2, 6), (0.4, 8), (0.66, 2), (0.72, 8)):
        code = fw.LdpcCode(rate, crc_bits=0).for_link(symbols, width)
        bits = torch.randint(2, (3, code.information_bits), generator=seeded())
        expected = LDPC5GEncoder(code.information_bits, code.length, width, device="cpu")(bits.float())
        assert torch.equal(code(bits), expected.to(torch.uint8))

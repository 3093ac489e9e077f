"""NR's transport block, against Sionna's and the standard's circular buffer."""

import pytest
import torch

import ftnwaft as fw
from tests.helpers import seeded


def payload(code, frames=2):
    return torch.randint(2, (frames, code.information_bits), generator=seeded(), dtype=torch.uint8)


def noisy(codewords, snr_db):
    variance = 10 ** (-snr_db / 10) / 2
    return 2 * (2.0 * codewords - 1 + variance**0.5 * torch.randn(codewords.shape, generator=seeded(1))) / variance


@pytest.mark.parametrize(
    ("symbols", "bits", "rate", "segments"),
    [(100, 2, 0.3, 1), (1000, 4, 0.5, 1), (1000, 6, 0.8, 1), (4099, 6, 0.75, 3), (9001, 2, 0.24, 2)],
)
def test_the_codewords_are_sionnas(symbols, bits, rate, segments):
    from sionna.phy.nr import TBEncoder

    code = fw.TransportBlock(rate).for_link(symbols, bits)
    peer = TBEncoder(code.information_bits, symbols * bits, rate, bits, use_scrambler=False, device="cpu")
    sent = payload(code)
    assert (code.segments, peer.num_cbs, peer.k_padding) == (segments, segments, 0)
    assert torch.equal(code(sent).float(), peer(sent.float()))
    llr = 9 * (2.0 * code(sent) - 1)
    assert torch.equal(code.decode(llr) > 0, sent > 0) and code.checks_hold(llr).all()
    assert torch.equal(code.extrinsic(llr).sign(), llr.sign())


def test_nrs_lowest_rate_repeats_the_buffer_and_gains_from_it():
    code = fw.TransportBlock(30 / 1024).for_link(6000, 2)
    sent = payload(code, 16)
    in_order = code(sent).view(16, -1, 2).mT.flatten(1)
    lifting = 48  # the least that holds 352 + 16 bits in 8 columns
    buffer = 50 * lifting - (10 * lifting - 368)
    assert code.information_bits == 352 and torch.equal(in_order[:, buffer:], in_order[:, :-buffer])
    # An Eb/N0 of 2.3 dB. One round of the buffer alone would have 7 dB less.
    assert torch.equal(code.decode(noisy(code(sent), -13)) > 0, sent > 0)


def test_the_crc_tells_which_frames_are_right():
    code = fw.TransportBlock(size=9000).for_link(8000, 2)
    sent = payload(code, 24)
    llr = noisy(code(sent), -1.6)
    right = ((code.decode(llr) > 0) == sent).all(1)
    assert 0 < right.sum() < 24 and torch.equal(code.checks_hold(llr), right)
    assert not code.checks_hold(0 * llr).any()


def test_the_links_bits_are_the_payload_alone():
    link = fw.Link(n=4096, blocks=8, qam=64, code=fw.TransportBlock(size=15144))
    assert link.bits_per_frame == 15144 and link.sample(1, 20, seeded()).bits.shape == (1, 15144)


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"size": 9001}, "use 9000"), ({"size": 15500}, "too few parity"), ({"size": 100, "rate": 0.3}, "only one")],
)
def test_a_size_that_the_standard_cannot_send_is_refused(settings, named):
    with pytest.raises(fw.InputError, match=named):
        fw.TransportBlock(**settings).for_link(8000, 2)

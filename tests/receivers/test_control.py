import pytest
import torch

import ftnwaft as fw
from tests import dense
from tests.helpers import detect, seeded
from tests.receivers.test_receivers import assert_follows_algorithm_1, frames_with_colliding_delays


def set_value(part, value):
    part.offset.data += torch.tensor(value / part.ceiling, dtype=torch.float64).logit() - part.logits().detach()


def test_a_controller_that_chooses_the_papers_values_gives_algorithm_1():
    link = fw.Link(n=32, qam=16, alpha=0.37).double()
    receiver = fw.PaIcMlmp(link, layers=4, learn=["control"]).double()
    for name, value in {"prior": 1, "step": 1, "momentum": 1e-14, "spread": 1e-14}.items():
        set_value(getattr(receiver, name), value)
    frames = frames_with_colliding_delays(link)
    assert_follows_algorithm_1(receiver, dense.DenseLink(32, 16, 0.37), frames, tolerance=1e-6)


def test_building_a_controller_leaves_torchs_own_generator_alone():
    before = torch.get_rng_state()
    fw.Mp(fw.Link(n=16), learn=["control"])
    assert torch.equal(before, torch.get_rng_state())


def test_each_frame_is_steered_on_its_own():
    link = fw.Link(n=100, qam=16).double()
    receiver, frames = fw.load_receiver("pa_ic_mlmp_wide", link), link.sample(3, 24, seeded())
    one = frames[1:2]
    faint = fw.ChannelTaps(one.channel.gains * 1e-7, one.channel.delays)
    alone = receiver(one.received * 1e-7, faint, one.noise_variance * 1e-14)
    torch.testing.assert_close(alone.llr[0], detect(receiver, frames).llr[1], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("model", ["pa_ic_mlmp_wide", "pa_ic_mlmp_shaped", "ep_wide"])
def test_extreme_inputs_give_finite_llrs_and_gradients(model):
    link = fw.Link(n=24, qam=16)
    snr_db = torch.tensor([60, 300, torch.inf, -30, 20, torch.inf])
    drawn = link.sample(len(snr_db), snr_db, seeded())
    drawn.paths.gains[4:] = 0
    frames, receiver = link(drawn.bits, snr_db, seeded(), drawn.paths), fw.load_receiver(model, link)
    llr = detect(receiver, frames).llr
    torch.nn.functional.binary_cross_entropy_with_logits(llr, frames.bits.float()).backward()
    assert all(part.isfinite().all() for part in (llr, *(weight.grad for weight in receiver.parameters())))
    assert llr[4:].abs().max() < 0.01, "a dead channel tells nothing"
    assert detect(fw.Fused(receiver), frames).llr.isfinite().all()


@pytest.mark.parametrize(
    ("settings", "snr_db"),
    [({"qam": 16, "ibo_db": 0}, 36), ({"alpha": 0.6, "xi": 0.6}, 32), ({"qam": 64}, 44), ({"qam": 16, "n": 2048}, 36)],
)
def test_the_shipped_model_has_no_floor_where_the_papers_receiver_has_one(settings, snr_db):
    link = fw.Link(**settings)
    receivers = {"paper": fw.Fused(fw.PaIcMlmp(link)), "learned": fw.Fused(fw.load_receiver("pa_ic_mlmp_wide", link))}
    paper, learned = fw.measure(fw.FrameSource(link, snr_db, 5), receivers, fw.StopRule(128, 128)).bit_errors
    assert 100 * learned < paper


@pytest.mark.parametrize(("qam", "snr_db"), [(4, 14), (16, 26), (64, 34)])
def test_its_llrs_predict_its_errors(qam, snr_db):
    link = fw.Link(qam=qam)
    frames = link.sample(256, snr_db, seeded())
    detection = detect(fw.Fused(fw.load_receiver("pa_ic_mlmp_wide", link)), frames)
    assert 0.7 < torch.sigmoid(-detection.llr.abs()).sum() / (detection.bits != frames.bits).sum() < 1.5


def test_its_llrs_predict_its_errors_on_a_single_carrier():
    link = fw.Link(qam=16, alpha=0)
    frames = link.sample(1024, 26, seeded())
    detection = detect(fw.Fused(fw.load_receiver("pa_ic_mlmp_wide", link)), frames)
    assert 0.7 < torch.sigmoid(-detection.llr.abs()).sum() / (detection.bits != frames.bits).sum() < 1.4


@pytest.mark.parametrize(("kind", "part"), [(fw.PaIcMlmp, "equaliser"), (fw.Ep, "recovery")])
def test_parts_that_only_a_controller_can_set_ask_for_one(kind, part):
    with pytest.raises(fw.InputError, match="add control"):
        kind(fw.Link(n=16), learn=[part])

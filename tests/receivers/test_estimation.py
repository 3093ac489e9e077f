import numpy as np
import pytest
import torch

import ftnwaft as fw
from tests.conftest import SMALL_TRAINING
from tests.helpers import (
    RECEIVERS,
    cli,
    detect,
    fitted_to_known_symbols,
    lost_frames,
    plain_link,
    refusal,
    rows_of,
    seeded,
)

pytestmark = pytest.mark.filterwarnings("ignore:The pilot has the energy")


def errors(receiver, frames):
    with torch.no_grad():
        return int((detect(fw.FullReceiver(receiver), frames).bits != frames.bits).sum())


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi()])
def test_pilots_and_no_noise_lose_no_symbol(receiver, csi):
    link = plain_link(n=128, pilot_power=0.08, csi=csi)
    frames = link.sample(4, 300, seeded())
    assert frames.bits.shape == (4, 256)
    assert errors(receiver(link), frames) == 0


def test_pilots_take_their_share_of_the_power_and_of_eb():
    link = plain_link(pilot_power=0.1, snr_reference="ebn0", ibo_db=0)
    frames = link.sample(128, 6, seeded())
    assert link.waveform(frames.symbols).abs().square().mean() == pytest.approx(1, abs=0.01)
    expected = torch.erfc(torch.tensor(0.9 * 10**0.6).sqrt()) / 2
    assert errors(fw.Mmse(link), frames) / frames.bits.numel() == pytest.approx(float(expected), rel=0.15)


def test_with_known_symbols_the_estimate_is_as_good_as_least_squares_allows():
    link = fw.Link(csi=fw.EstimatedCsi(), ibo_db=0)
    frames = link.sample(32, 30, seeded())
    found = fitted_to_known_symbols(link, frames).latest()
    error = (found.channel.gains - frames.channel.gains).abs().square().sum(1).mean()
    assert error * link.calibration().received_power < 1e-3 * 6 * 5 / 512
    assert float(found.noise_variance.mean()) == pytest.approx(1e-3, rel=0.05)


def test_ep_loses_less_than_one_and_a_half_db_and_is_told_nothing():
    perfect, estimated = fw.Link(), fw.Link(csi=fw.EstimatedCsi())
    frames = estimated.sample(96, 19.5, seeded(1))
    with torch.no_grad():
        blind = fw.FullReceiver(fw.Ep(estimated))(1e3j * frames.received)
    assert 0 < (blind.bits != frames.bits).sum() < errors(fw.Fused(fw.Ep(perfect)), perfect.sample(96, 18, seeded(1)))


@pytest.mark.parametrize(
    ("settings", "count"), [({"qam": 16}, 48), ({"channel": fw.TdlChannel(delay_spread_ns=100)}, 8)]
)
def test_no_frame_diverges_at_high_snr(settings, count):
    link = fw.Link(csi=fw.EstimatedCsi(), **settings)
    assert errors(fw.Ep(link), link.sample(count, 50, seeded())) == 0


def test_a_frame_whose_pilot_misleads_at_first_is_rescued():
    link = fw.Link(csi=fw.EstimatedCsi())
    assert errors(fw.Ep(link), fw.FrameSource(link, 45).frame(10799)) == 0


def test_a_frame_that_tends_to_lock_on_a_wrong_estimate_is_kept():
    link = fw.Link(qam=16, csi=fw.EstimatedCsi())
    frame = fw.FrameSource(link, 34, 0, (1, 0.3, 0.1, 0.03)).frame(326)
    assert errors(fw.Ep(link), frame) == 0


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"modulator": fw.Ofdm(512), "xi": 1, "channel": fw.TdlChannel()}, 32),
        ({"n": 128, "channel": fw.AwgnChannel()}, 64),
        ({"n": 96, "qam": 4, "xi": 0.67, "modulator": fw.Ocdm(96), "channel": fw.PaperChannel(3, 7, 1.0)}, 16),
    ],
    ids=["faded subcarriers", "one tap", "a fit that absorbs the errors"],
)
@pytest.mark.filterwarnings("ignore:.*symbols are few")
def test_frames_that_tend_to_lock_are_kept_without_retries(settings, count):
    link = fw.Link(**{"qam": 16} | settings, csi=fw.EstimatedCsi(retries=0))
    assert lost_frames(link, count, 44) == 0


def at_level(link, count, snr_db):
    """Frames that all arrive at this SNR, so that no single fade decides the count."""
    drawn = link.sample(count, 100, seeded())
    levels_db = 10 * drawn.received.abs().square().mean(-1).log10()
    return link(drawn.bits, snr_db - levels_db, seeded(1), drawn.paths)


def test_estimating_tdl_c_costs_under_a_decibel_beside_the_pilot():
    settings = {"qam": 16, "channel": fw.TdlChannel(), "pilot_power": 0.16}
    known, estimated = fw.Link(**settings), fw.Link(**settings, csi=fw.EstimatedCsi(retries=0))
    assert errors(fw.Ep(estimated), at_level(estimated, 24, 19)) < errors(fw.Ep(known), at_level(known, 24, 18))


def test_a_single_carrier_does_as_well_by_either_of_its_names():
    settings = {"n": 256, "qam": 16, "xi": 1, "pilot_power": "auto", "csi": fw.EstimatedCsi(retries=0)}
    settings["channel"] = fw.TdlChannel(delay_spread_ns=100)
    waft, spread = fw.Link(**settings, alpha=0), fw.Link(**settings, modulator=fw.DftSpreadOfdm(256))
    frames = at_level(waft, 48, 16)
    assert errors(fw.Ep(spread), frames) < 1.2 * errors(fw.Ep(waft), frames)


@pytest.mark.filterwarnings("ignore:At 16-QAM near a single carrier")
def test_wrong_symbols_at_an_end_of_the_frame_do_not_hold_the_fit():
    link = fw.Link(qam=16, alpha=0, pilot_power="auto", csi=fw.EstimatedCsi(retries=0))
    frames = link.sample(48, 44, seeded())
    assert errors(fw.Ep(link, layers=20), frames) < 5e-4 * frames.bits.numel()


@pytest.mark.parametrize("bound", [{"max_delay": 3}, {"max_doppler": 0.05}, {"fractional": False}], ids=str)
def test_bounds_below_the_channels_are_pointed_out(bound):
    with pytest.warns(UserWarning, match=f"csi.{next(iter(bound))}=.*the channel needs"):
        fw.Link(channel=fw.TdlChannel(), csi=fw.EstimatedCsi(**bound))


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_silence_and_pure_noise_give_finite_llrs(receiver):
    link = fw.Link(n=64, csi=fw.EstimatedCsi(rounds=2))
    received = link.sample(2, -60, seeded()).received * torch.tensor([[0], [1]])
    assert fw.FullReceiver(receiver(link))(received).llr.isfinite().all()


def test_setups_that_will_fail_are_pointed_out():
    with pytest.warns(UserWarning, match="expect an error floor"):
        fw.Link(n=128, csi=fw.EstimatedCsi(), pilot_power=0.08)
    with pytest.warns(UserWarning, match="trained with the true channel"):
        fw.load_receiver("ep_wide", fw.Link(csi=fw.EstimatedCsi()))
    with pytest.raises(fw.InputError, match="needs pilots"):
        fw.FullReceiver(fw.Ep(fw.Link()), fw.EstimatedCsi())


def saved_settings_over(checkpoint, folder, capsys):
    (folder / "saved.yaml").write_text("csi: {}")
    capsys.readouterr()
    cli("evaluate", "--checkpoint", checkpoint, "--config", folder / "saved.yaml", "--cfg")
    return capsys.readouterr().out


def test_estimation_is_trained_and_comes_with_its_checkpoint(tmp_path, capsys):
    words = ["receiver=ep", "csi=estimated", "link.n=128", "trainer.max_steps=20", "training.validation_frames=128"]
    words += ["csi.retries=0", "receiver.learn=[damping,estimation]"]
    cli("train", *SMALL_TRAINING, *words, "training.batch_size=16", "receiver.cg_steps=6", f"out={tmp_path / 't'}")
    checkpoint = tmp_path / "t" / "last.ckpt"
    cli(
        "evaluate",
        "--checkpoint",
        checkpoint,
        "receivers=[ep]",
        "snr_db=22",
        "stop.max_frames=256",
        f"out={tmp_path / 'e'}",
    )
    fixed, learned = rows_of(tmp_path / "e")
    assert learned["csi"] == "estimated" and float(learned["ber"]) < float(fixed["ber"])

    assert "csi: {}" in saved_settings_over(checkpoint, tmp_path, capsys)

    frames = fw.Link(csi=fw.EstimatedCsi()).sample(2, 40, seeded())
    np.savez(tmp_path / "bare.npz", received=frames.received.numpy())
    words = ["detect", tmp_path / "bare.npz", "--output", tmp_path / "bits.npz", "receiver=ep"]
    assert "csi=estimated" in refusal(capsys, *words)
    cli(*words, "csi=estimated")
    assert np.array_equal(np.load(tmp_path / "bits.npz")["bits"], frames.bits)


def test_a_long_channel_is_estimated_on_several_threads():
    link = fw.Link(n=2048, channel=fw.TdlChannel(delay_spread_ns=1200, speed_kmh=3), csi=fw.EstimatedCsi(retries=0))
    frames, threads = link.sample(2, 30, seeded()), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        with torch.no_grad():
            found = fw.FullReceiver(fw.Ep(link, layers=4))(frames.received)
    finally:
        torch.set_num_threads(threads)
    assert link.csi.estimator == "joint" and (found.bits != frames.bits).float().mean() < 0.01

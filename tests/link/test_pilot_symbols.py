"""Each waveform's usual pilots, and the textbook estimators for them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from tests.helpers import RECEIVERS, cli, dense_lmmse, detect, refusal, rows_of, seeded

TEXTBOOK = fw.EstimatedCsi(estimator="textbook")
MODULATORS = [fw.Ofdm(256, 4, 2), fw.DftSpreadOfdm(256, 8), fw.Otfs(256), fw.Afdm(256)]
each_modulator = pytest.mark.parametrize("modulator", MODULATORS, ids=type)


def piloted(modulator, **settings):
    settings = {"xi": 1, "amplifier": fw.LinearAmplifier(), "ibo_db": 0} | settings
    return fw.Link(n=modulator.n, modulator=modulator, pilot="symbols", **settings)


@torch.no_grad()
def errors(receiver, frames):
    return int((detect(fw.FullReceiver(receiver), frames).bits != frames.bits).sum())


def textbook_taps(link, frames):
    return fw.FullReceiver(fw.Mmse(link)).receive(frames.received, None, frames.noise_variance).estimate.channel


@pytest.mark.parametrize(
    ("modulator", "size", "reserved"),
    [
        (fw.Ofdm(256, 4), {"pilot_spacing": 4}, 64),
        (fw.DftSpreadOfdm(256, 8), {"pilot_spacing": 4}, 64),
        (fw.Otfs(256), {"pilot_guard": [5, 2]}, (2 * 5 + 1) * (4 * 1 + 1)),  # Raviteja, Phan and Hong (2019)
        (fw.Afdm(256, 3 / 512), {"pilot_guard": [5, 2]}, 2 * ((5 + 1) * (2 * 1 + 1) - 1) + 1),  # Bemani et al. (2023)
    ],
    ids=["comb", "reference", "otfs", "afdm"],
)
def test_the_overhead_is_the_literatures_and_data_keep_their_power(modulator, size, reserved):
    link = piloted(modulator, **size)
    assert link.bits_per_frame == 2 * (256 - reserved) and modulator.symbol_count == 256
    symbols = link.sample(8, 20, seeded()).symbols
    samples, pilot = link.modulate(symbols), link.pilot(symbols)
    assert_close(samples.abs().square().mean(-1), torch.ones(8))
    assert_close(link.modulator.adjoint(samples), symbols)
    assert float(pilot.abs().square().sum()) == pytest.approx(reserved, rel=1e-4)


@each_modulator
def test_pilots_count_in_eb(modulator):
    link = piloted(modulator, channel=fw.AwgnChannel(), pilot_power=0.3, snr_reference="ebn0")
    frames = link.sample(256, 6, seeded())
    expected = float(torch.erfc(torch.tensor(0.7 * 10**0.6).sqrt())) / 2
    assert errors(fw.Mmse(link), frames) / frames.bits.numel() == pytest.approx(expected, rel=0.12)


def test_pilots_count_in_the_throughput_and_goodput(tmp_path):
    words = ["modulator=ofdm", "link.n=64", "link.xi=1", "channel=awgn", "receivers=[one_tap]", "snr_db=40"]
    cli("evaluate", *words, "stop.max_frames=4", f"out={tmp_path / 'a'}")
    cli("evaluate", *words, "stop.max_frames=4", "link.pilot=symbols", "link.pilot_spacing=4", f"out={tmp_path / 'b'}")
    (plain,), (comb,) = rows_of(tmp_path / "a"), rows_of(tmp_path / "b")
    for column in ("throughput", "goodput"):
        assert float(comb[column]) == pytest.approx(0.75 * float(plain[column]), rel=1e-4)
    assert (plain["pilot"], comb["pilot"]) == ("none", "symbols")


@each_modulator
def test_mmse_is_the_dense_solution_for_the_data_alone(modulator):
    link = piloted(modulator, xi=0.8).double()
    frames = link.sample(1, 25, seeded())
    receiver = fw.Mmse(link, tolerance=1e-8)
    observation = receiver.observe(frames.received, frames.channel, frames.noise_variance)
    expected = dense_lmmse(link, observation)
    assert_close(receiver.estimate(observation)[0], expected, atol=1e-6, rtol=0)


@each_modulator
@pytest.mark.parametrize("csi", [None, fw.EstimatedCsi(), TEXTBOOK], ids=["known", "joint", "textbook"])
def test_no_noise_loses_no_symbol(modulator, csi):
    link = piloted(modulator, channel=fw.PaperChannel(2, 3, 0.0), csi=csi, antennas=2)
    frames = link.sample(2, 100, seeded())
    assert [errors(receiver(link), frames) for receiver in RECEIVERS] == [0] * len(RECEIVERS)


@each_modulator
def test_our_estimator_beats_the_textbook_on_a_moving_channel(modulator):
    ours, theirs = (piloted(modulator, qam=16, csi=csi) for csi in (fw.EstimatedCsi(), TEXTBOOK))
    frames = ours.sample(8, 34, seeded())
    assert 2 * errors(fw.Ep(ours), frames) < errors(fw.Ep(theirs), frames)


@pytest.mark.parametrize("modulator", [*MODULATORS[2:], fw.Ocdm(256)], ids=type)
def test_the_threshold_finds_paths_on_the_grid_and_nothing_else(modulator):
    link = piloted(modulator, csi=TEXTBOOK, span=32)
    paths = fw.Paths(torch.tensor([[0.8j, 0.6]]), torch.tensor([[1, 4]]), torch.tensor([[-1.0, 1.0]]))
    frames = link(link.sample(1, 30, seeded()).bits, 20, seeded(), paths)
    taps = textbook_taps(link, frames)
    found = {delay: gain for delay, gain in zip(taps.delays, taps.gains[0], strict=True) if gain.any()}
    true = dict(zip(frames.channel.delays, frames.channel.gains[0], strict=True))
    assert list(found) == [1, 4]
    assert_close(torch.stack([found[1], found[4]]), torch.stack([true[1], true[4]]), atol=0.04, rtol=0)


def test_least_squares_with_lmmse_interpolation_is_sionnas():
    from sionna.phy.ofdm import LMMSEChannelEstimator, PilotPattern, ResourceGrid

    channel = fw.PaperChannel(3, 5, 0.0)
    link = piloted(fw.Ofdm(64), channel=channel, csi=TEXTBOOK, pilot_spacing=4, span=32).double()
    frames = link.sample(1, 8, seeded())
    # The estimator takes the channel's power from the frame, so the frame is given a power of 1.
    frames.received.mul_(((1 + frames.noise_variance) / frames.received.abs().square().mean()).sqrt())
    ours = torch.fft.fft(textbook_taps(link, frames).gains[0, :, 0], 64)

    double, sent = {"precision": "double", "device": "cpu"}, torch.fft.fft(link.pilot(frames.received), norm="ortho")
    mask = sent.abs() > 0.5
    pattern = PilotPattern(mask.view(1, 1, 1, 64), sent[mask].view(1, 1, -1), **double)
    steering = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(6)) / 64)
    covariances = torch.ones(1, 1, dtype=torch.complex128), torch.from_numpy(steering @ steering.conj().T / 6)
    sionna = LMMSEChannelEstimator(
        ResourceGrid(1, 64, 15e3, pilot_pattern=pattern, **double), *covariances, order="f-t", **double
    )
    theirs, _ = sionna(torch.fft.fft(frames.received, norm="ortho").view(1, 1, 1, 1, 64), frames.noise_variance[0])
    assert_close(ours, theirs.flatten(), atol=2e-3, rtol=0)


def test_the_waft_has_afdms_pilot_at_order_one():
    link = fw.Link(n=256, alpha=1, pilot="symbols")
    cells = fw.Waft(256, 1).adjoint(link.modulate(link.sample(1, 20, seeded()).symbols))[0].abs()
    assert cells.argmax() == 0 and int((cells < 1e-3).sum()) == 255 - link.modulator.symbol_count


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("link.pilot=textbook", "link.alpha=1"),
        ("link.pilot=textbook modulator=dft_s_ofdm", "modulator.symbols"),
        ("link.pilot=symbols modulator=otfs link.pilot_spacing=4", "link.pilot_guard"),
        ("link.pilot=textbook modulator=otfs modulator.doppler_bins=2 channel.max_doppler=1.3", "cannot follow"),
        ("link.pilot=symbols modulator=ofdm link.pilot_guard=[4,2]", "link.pilot_spacing"),
        ("link.pilot=textbook modulator=afdm link.n=64", "link.n"),
        ("link.pilot_spacing=4", "link.pilot=symbols"),
        ("link.pilot=superimposed csi=estimated csi.estimator=textbook", "link.pilot=symbols"),
    ],
)
def test_pilots_that_make_no_sense_are_refused(words, named, capsys):
    assert named in refusal(capsys, "evaluate", *words.split())


def test_a_command_without_a_channel_asks_for_the_pilots_size(capsys):
    assert "link.pilot_spacing" in refusal(capsys, "report", "modulator=ofdm", "link.pilot=symbols")


@pytest.mark.parametrize("csi", [[], ["csi=estimated", "csi.estimator=textbook"]], ids=["known", "textbook"])
def test_detect_finds_the_pilots_where_evaluate_put_them(csi, tmp_path):
    words = ["modulator=otfs", "link.n=256", "link.pilot=symbols", "receivers=[mmse]", "snr_db=12", *csi]
    cli("evaluate", *words, "stop.max_frames=1", "save_worst=1", f"out={tmp_path / 'run'}")
    (stored,) = (tmp_path / "run" / "worst").iterdir()
    cli("detect", stored, "--output", tmp_path / "out.npz", "receiver=mmse")
    wrong = np.load(tmp_path / "out.npz")["bits"] != np.load(stored)["bits"]
    assert wrong.sum() == int(rows_of(tmp_path / "run")[0]["bit_errors"]) > 0


def test_copies_of_the_pilot_tell_delay_from_doppler_on_a_slow_chirp():
    link = piloted(fw.Ocdm(192), qam=16, csi=fw.EstimatedCsi(retries=0))
    with pytest.warns(UserWarning, match="3 embedded pilots.*delay from its Doppler.*link.pilot_spacing to 64"):
        single = piloted(fw.Ocdm(192), qam=16, csi=link.csi, pilot_spacing=192)
    assert 192 - link.modulator.symbol_count == 3 * (192 - single.modulator.symbol_count)
    # On OCDM these two paths move a symbol into the same cell.
    paths = fw.Paths(*(torch.tensor([one] * 4) for one in ([0.8j, 0.6], [1, 3], [-1.0, 1.0])))
    frames = [one(one.sample(4, 40, seeded()).bits, 40, seeded(), paths) for one in (link, single)]
    assert errors(fw.Ep(link), frames[0]) == 0 and errors(fw.Ep(single), frames[1]) > 100


def test_a_guard_that_is_shorter_than_the_channel_is_pointed_out():
    with pytest.warns(UserWarning, match="delays of 4 symbols, but they reach 5"):
        piloted(fw.Otfs(256), csi=fw.EstimatedCsi(), pilot_guard=[4, 4])

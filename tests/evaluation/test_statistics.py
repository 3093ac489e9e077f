import math
import tracemalloc

import numpy as np
import pytest
import torch
from scipy.special import erfc

import ftnwaft as fw
from ftnwaft.evaluation.intervals import required_snr
from ftnwaft.link.channels.importance import DEEP_FADES
from tests.helpers import plain_link, seeded


class FlatSlicer(fw.Receiver):
    """The matched receiver of a flat channel, which is quick enough to run hundreds of times."""

    def forward(self, received, channel, noise_variance):
        symbols = self.link.waft.adjoint(received / channel.gains[:, 0])
        return fw.Detection(symbols, self.link.constellation.decide(symbols), symbols.real)


def flat_rayleigh(n=16):
    return plain_link(fw.PaperChannel(1, 0, 0), n=n, ibo_db=0, oversampling=2)


def rayleigh_ber(snr_db):
    per_bit = 10 ** (snr_db / 10) / 2
    return (1 - math.sqrt(per_bit / (1 + per_bit))) / 2


@pytest.mark.parametrize("fade_powers", [(1.0,), DEEP_FADES])
def test_intervals_cover_the_closed_form_with_the_stopping_rule_on(fade_powers):
    link, stop = flat_rayleigh(), fw.StopRule(64, 20_000, precision=0.25)
    sources = (fw.FrameSource(link, 14, seed, fade_powers) for seed in range(200))
    tallies = [fw.measure(source, {"slicer": FlatSlicer(link)}, stop) for source in sources]
    bers = [tally.ber("slicer") for tally in tallies]
    assert {tally.stopped for tally in tallies} == {"precision"}
    assert 180 <= sum(ber.low <= rayleigh_ber(14) <= ber.high for ber in bers) < 200
    assert np.mean([ber.value for ber in bers]) == pytest.approx(rayleigh_ber(14), rel=0.03)


def test_importance_and_plain_sampling_agree_on_three_paths():
    link = fw.Link(n=32)
    plain, faded = (
        fw.measure(fw.FrameSource(link, 18, 0, powers), {"mmse": fw.Mmse(link)}, fw.StopRule(8192, 8192)).ber("mmse")
        for powers in ((1.0,), DEEP_FADES)
    )
    assert faded.low < plain.high and plain.low < faded.high
    assert max(plain.relative_half_width, faded.relative_half_width) < 0.06


def test_channels_without_a_density_are_sampled_plainly():
    frames = fw.FrameSource(plain_link(n=16), 10, fade_powers=DEEP_FADES).block(0)
    assert (frames.weights == 1).all() and (frames.paths.gains == 1).all()


def test_a_handful_of_bad_frames_never_stops_a_run():
    tally = fw.Tally(["a"], bits_per_frame=1000)
    tally.add(np.array([[400.0] * 12 + [0.0] * 988]), np.ones(1000))
    assert tally.ber("a").relative_half_width < 1
    assert fw.StopRule(1, 10_000, precision=1.0).reason(tally) == ""


def test_no_errors_give_a_bound_and_no_estimate():
    tally = fw.Tally(["a"], bits_per_frame=1000)
    tally.add(np.zeros((1, 2000)), np.ones(2000))
    assert math.isnan(tally.ber("a").value)
    assert tally.ber("a").high == pytest.approx((1 - 0.025 ** (1 / 2000)) / 2, rel=0.01)


def test_paired_ratio_covers_the_truth_and_beats_the_unpaired_intervals():
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        first = random.poisson(random.gamma(0.2, 40, 500))
        tally = fw.Tally(["a", "b"], bits_per_frame=1024)
        tally.add(np.stack([first, random.binomial(first, 0.9)]).astype(float), np.ones(500))
        ratio = tally.ratio("b", "a")
        covered += ratio.low <= 0.9 <= ratio.high
    assert 270 <= covered < 300
    assert ratio.relative_half_width < tally.ber("a").relative_half_width / 5


def test_required_snr_interpolates_and_never_extrapolates():
    bers = [fw.Interval(ber, ber / 10**0.1, ber * 10**0.1) for ber in (1e-2, 1e-3, 1e-4)]
    assert required_snr([10, 20, 30], bers, 10**-3.5) == pytest.approx((25, 24, 26))
    assert math.isnan(required_snr([10, 20, 30], bers, 1e-6).value)


def test_genie_is_the_closed_form_on_flat_fading():
    tally = fw.measure(
        fw.FrameSource(flat_rayleigh(), 14, 0, DEEP_FADES), {"genie": fw.Genie()}, fw.StopRule(8192, 8192)
    )
    assert tally.ber("genie").value == pytest.approx(rayleigh_ber(14), rel=0.06)


@pytest.mark.parametrize(("qam", "snr_db"), [(4, 6), (16, 12), (64, 18), (256, 24)])
def test_genie_counts_each_bits_own_distance_and_stays_below_the_optimum(qam, snr_db):
    link = plain_link(n=32, qam=qam, ibo_db=0)
    receivers = {"genie": fw.Genie(), "mmse": fw.Mmse(link)}
    tally = fw.measure(fw.FrameSource(link, snr_db), receivers, fw.StopRule(4096, 4096))
    width = link.constellation.bits_per_symbol
    labels = (torch.arange(qam)[:, None] >> torch.arange(width)) & 1
    distance = (
        link.constellation(labels[:, None] ^ torch.eye(width, dtype=int)) - link.constellation(labels)[:, None]
    ).abs()
    expected = np.mean(erfc(distance.numpy() / 2 * 10 ** (snr_db / 20)) / 2)
    assert tally.ber("genie").value == pytest.approx(expected, rel=0.025)
    assert tally.ber("genie").low < tally.ber("mmse").high


def test_seeds_and_indices_name_frames():
    link = fw.Link(n=16)
    one, again, two, zero = (fw.FrameSource(link, 10, seed).frame(300).received for seed in (1, 1, 2, 0))
    assert torch.equal(one, again)
    assert not torch.equal(one, two) and not torch.equal(one, zero)
    assert torch.equal(zero, fw.FrameSource(link, 10, 0).block(1).received[44:45])


def test_memory_does_not_grow_with_the_frames():
    link = flat_rayleigh(n=4)
    link.sample(1, 0, seeded())

    def peak(blocks):
        tracemalloc.start()
        stop = fw.StopRule(256 * blocks, 256 * blocks)
        fw.measure(fw.FrameSource(link, 10), {"slicer": FlatSlicer(link)}, stop)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(1000) < peak(10) + 200_000  # one number kept for each frame would be 2 MB

"""Frames of several blocks, and the pilots that are sized for them."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import ftnwaft as fw
from tests.helpers import seeded

MODULATORS = [None, fw.Afdm, fw.Ocdm, fw.Ofdm, fw.DftSpreadOfdm, fw.Otfs]


class Scrambled(fw.Modulator):
    def __init__(self, n, rate=1.0):
        super().__init__(n)
        self.register_buffer("turns", rate * torch.arange(n) ** 2 % (2 * torch.pi))

    def forward(self, symbols):
        return torch.fft.ifft(torch.fft.fft(symbols) * torch.exp(1j * self.turns))

    def adjoint(self, samples):
        return torch.fft.ifft(torch.fft.fft(samples) * torch.exp(-1j * self.turns))


def slot(kind, n=256, blocks=4, **settings):
    return fw.Link(n=n, blocks=blocks, modulator=kind and kind(n), **settings)


@pytest.mark.parametrize(
    ("whole", "block"),
    [
        (fw.Waft(64), fw.Waft(16)),
        (fw.Afdm(64, c2=0.1), fw.Afdm(16, 7 / 32, 0.1)),
        (fw.Ofdm(64), fw.Ofdm(16)),
        (Scrambled(64, rate=0.3), Scrambled(16, 0.3)),
        (Scrambled(16), Scrambled(16)),
    ],
    ids=["waft", "afdm", "ofdm", "own", "own block"],
)
def test_each_block_is_a_frame_of_its_size_inside_its_own_guard(whole, block):
    link, single = (fw.Link(n=n, blocks=n // 16, modulator=one, xi=1) for n, one in ((64, whole), (16, block)))
    symbols = link.sample(2, 20, seeded()).symbols
    assert_close(link.modulate(symbols), single.modulate(symbols.view(8, 16)).view(2, 64))
    assert link.samples_on_air == 4 * single.samples_on_air


def test_otfs_spreads_over_the_whole_slot():
    link = slot(fw.Otfs, n=64)
    dense = np.kron(np.fft.ifft(np.eye(4), norm="ortho"), np.eye(16))
    assert_close(link.modulator(torch.eye(64) + 0j).T, torch.from_numpy(dense).cfloat())
    assert link.samples_on_air == 64 + 4 * (link.guard.prefix + link.guard.suffix)


def test_the_channel_goes_on_through_the_guards():
    link = slot(None, xi=1, span=32, ibo_db=0, amplifier=fw.LinearAmplifier())
    paths = fw.Paths(torch.ones(1, 1) + 0j, torch.zeros(1, 1), torch.full((1, 1), 0.5))
    symbols = link.sample(1, 20, seeded()).symbols
    time = torch.arange(256) + torch.arange(256) // 64 * (link.guard.prefix + link.guard.suffix)
    expected = link.modulate(symbols) * torch.exp(-2j * torch.pi * 0.5 * time / 256)
    assert_close(link.propagate(symbols, paths), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("kind", [*MODULATORS, Scrambled], ids=lambda kind: getattr(kind, "__name__", "Waft"))
def test_pilots_are_free_of_data_and_both_keep_their_power(kind):
    link = slot(kind, qam=16, csi=fw.EstimatedCsi())
    count = link.modulator.symbol_count
    data = link.modulator(torch.eye(count) + 0j)
    pilot = link.pilot(data)
    assert_close(data @ data.mH, torch.eye(count) + 0j, atol=1e-5, rtol=0)
    assert 0.6 * 256 < count < 256 and (data @ pilot.conj()).abs().max() < 1e-5
    assert float(link.modulate(link.sample(64, 20, seeded()).symbols).abs().square().mean()) == pytest.approx(1, 0.02)


def test_the_comb_shifts_so_that_the_blocks_together_resolve_the_delays():
    link = slot(fw.Ofdm, n=512, blocks=8, pilot="symbols", pilot_spacing=8)
    taken = torch.fft.fft(link.pilot(torch.zeros(0) + 0j).view(8, 64)).abs() > 0.1
    assert (taken.sum(1) == 8).all() and (taken.sum(0) == 1).all()


@pytest.mark.parametrize(("blocks", "count"), [(14, 1), (14, 2), (14, 3), (14, 4), (12, 3), (10, 2), (8, 2), (5, 1)])
def test_nrs_reference_symbols_lie_where_sionna_has_them(blocks, count):
    from sionna.phy.nr import PUSCHConfig

    config = PUSCHConfig()
    config.symbol_allocation = [0, blocks]
    config.dmrs.additional_position = count - 1
    link = slot(fw.Ofdm, n=48 * blocks, blocks=blocks, pilot="nr", reference_symbols=count)
    grid = torch.fft.fftshift(torch.fft.fft(link.pilot(torch.zeros(0) + 0j).view(blocks, 48), norm="ortho"), -1)
    assert_close(grid.abs(), torch.from_numpy(np.abs(config.dmrs_grid[0, :, :blocks].T)).float(), atol=1e-4, rtol=0)
    assert link.modulator.symbol_count == int((~config.dmrs_mask[:, :blocks]).sum())


def test_runs_keep_a_single_carriers_papr():
    plain, piloted = (slot(fw.DftSpreadOfdm, n=1024, pilot=kind) for kind in ("auto", "runs"))
    before, after = (fw.measure_papr(link, frames=200).level(0.1).value for link in (plain, piloted))
    assert piloted.modulator.symbol_count < 1000 and after < before + 0.1


@pytest.mark.parametrize(
    ("settings", "kind", "estimator"),
    [
        ({}, "superimposed", "joint"),
        ({"qam": 16}, "superimposed", "joint"),
        ({"qam": 64}, "runs", "slot"),
        ({"qam": 16, "alpha": 0}, "runs", "slot"),
        ({"n": 128, "qam": 16, "xi": 0.7}, "runs", "slot"),
        ({"blocks": 2}, "runs", "slot"),
        ({"qam": 64, "modulator": fw.Otfs(512)}, "runs", "slot"),
        ({"qam": 64, "modulator": fw.Ofdm(512)}, "symbols", "joint"),
        ({"modulator": fw.Ofdm(512, 4)}, "symbols", "slot"),
        ({"blocks": 2, "pilot_power": 0.2}, "runs", "slot"),
    ],
)
def test_the_default_pilot_is_superimposed_only_where_that_holds(settings, kind, estimator):
    with warnings.catch_warnings(action="error"):
        link = fw.Link(**settings, csi=fw.EstimatedCsi())
    assert (link.pilot_kind, link.csi.estimator) == (kind, estimator)
    assert not fw.Link(**settings | {"pilot_power": "auto"}).has_pilot


def test_a_frame_that_no_pilot_fits_warns():
    with pytest.warns(UserWarning, match="expect an error floor"):
        assert fw.Link(n=48, qam=16, csi=fw.EstimatedCsi()).pilot_kind == "superimposed"


def test_a_modulator_that_was_changed_after_it_was_built_is_not_built_again():
    changed = Scrambled(64)
    changed.turns += 1
    with pytest.raises(fw.InputError, match="Scrambled is needed for 16 samples"):
        fw.Link(n=64, blocks=4, modulator=changed)


def test_a_modulator_that_cannot_shrink_keeps_the_superimposed_pilot_or_is_refused():
    class InFours(fw.Modulator):
        def forward(self, symbols):
            return symbols.unflatten(-1, (4, 16)).mT.flatten(-2)

    class Learned(Scrambled):
        def __init__(self, n):
            super().__init__(n)
            self.phase = torch.nn.Parameter(torch.zeros(()))

    InFours.adjoint = lambda self, samples: samples.unflatten(-1, (16, 4)).mT.flatten(-2)
    for block in (InFours(64), Learned(64)):
        link = fw.Link(n=256, blocks=4, modulator=block, csi=fw.EstimatedCsi())
        assert link.pilot_kind == "superimposed" and set(block.parameters()) == set(link.parameters())
        with pytest.raises(fw.InputError, match="cannot be built again"):
            fw.Link(n=256, blocks=4, modulator=block, pilot="runs")


def test_the_order_of_a_slots_waft_can_be_set():
    link = slot(None)
    link.waft.alpha = 0.0
    symbols = link.sample(1, 20, seeded()).symbols
    assert_close(link.modulate(symbols), symbols)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"blocks": 3}, "link.blocks=3 must divide"),
        ({"blocks": 4, "modulator": fw.Ofdm(512, 2)}, "mean the same"),
        ({"blocks": 8, "modulator": fw.Otfs(512, 4)}, "multiple of link.blocks"),
        ({"blocks": 4, "pilot": "nr"}, "modulator=ofdm"),
        ({"blocks": 2, "pilot": "nr", "modulator": fw.Ofdm(512)}, "link.blocks of 4 to 14"),
        ({"blocks": 8, "pilot": "nr", "reference_symbols": 3, "modulator": fw.Ofdm(512)}, "up to 2"),
        ({"pilot": "symbols", "reference_symbols": 2}, "link.pilot=nr"),
        ({"pilot": "runs", "pilot_length": 200}, "link.pilot_length"),
        ({"pilot": "runs", "modulator": fw.DftSpreadOfdm(512, 1, 4)}, "empty subcarriers"),
        ({"blocks": 2, "pilot": "textbook", "modulator": fw.Afdm(512)}, "link.pilot=runs"),
        ({"pilot": "superimposed", "csi": fw.EstimatedCsi(estimator="slot")}, "link.pilot=symbols"),
    ],
)
def test_what_makes_no_sense_is_refused(settings, named):
    with pytest.raises(fw.InputError, match=named):
        fw.Link(**settings)

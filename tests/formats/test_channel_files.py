"""Channel files as people really write them, each against the same paths in the documented layout."""

import struct
import warnings

import numpy as np
import pytest
import torch
from scipy.io import savemat
from torch.testing import assert_close

import ftnwaft as fw
from ftnwaft.formats.arrays import read_arrays
from tests.conftest import SMALL_TRAINING
from tests.helpers import cli, detect, plain_link, rows_of, seeded

RANDOM = np.random.default_rng(0)
ONE = {
    "gains": 10 ** (np.array([0, -3, -6]) / 20) * np.exp(1j * np.radians([0, 70, -130])),
    "delays": np.array([0, 260e-9, 710e-9]),
    "dopplers": np.array([900.0, -400, 1500]),
}
MANY = {
    "gains": 1e-5 * RANDOM.normal(size=(40, 10)).view(complex),
    "delays": np.sort(RANDOM.uniform(400e-9, 1500e-9, (40, 5))),
    "dopplers": RANDOM.uniform(-400, 400, (40, 5)),
}


def opened(folder, arrays, name="paths.npz", **settings):
    (savemat if name.endswith(".mat") else lambda path, one: np.savez(path, **one))(folder / name, arrays)
    return fw.FileChannel(folder / name, **settings)


def assert_same(channel, other):
    for name in ("gains", "delays_s", "dopplers_hz"):
        assert_close(getattr(channel, name), getattr(other, name), atol=0, rtol=1e-9)


def each(arrays, change):
    return {name: change(array) for name, array in arrays.items()}


UNUSED = np.arange(5) >= RANDOM.integers(2, 6, (40, 1))
SHARED = MANY | {"delays": MANY["delays"][0], "dopplers": MANY["dopplers"][0]}
LAYOUTS = {
    "columns": (each(ONE, lambda a: a[:, None]), ONE),
    "a column among rows": (ONE | {"delays": ONE["delays"][:, None]}, ONE),
    "gains alone as a column": (ONE | {"gains": ONE["gains"][:, None]}, ONE),
    "struct": ({"channel": ONE, "fs": 1.0}, ONE),
    "singular names": ({name[:-1].title(): array for name, array in ONE.items()}, ONE),
    "padding": (each(MANY, lambda a: np.where(UNUSED, np.nan, a)), each(MANY, lambda a: np.where(UNUSED, 0, a))),
    "unit axes": (each(MANY, lambda a: a[:, None]) | {"gains": MANY["gains"][:, None, None, :, None]}, MANY),
    "batch axis": (each(MANY, lambda a: a[None]), MANY),
    "static": (MANY | {"dopplers": 0}, MANY | {"dopplers": np.zeros(5)}),
    "sets last, by size": (SHARED | {"gains": MANY["gains"].T}, SHARED),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_same_paths(tmp_path, layout):
    written, plain = LAYOUTS[layout]
    assert_same(opened(tmp_path, written, "paths.mat"), opened(tmp_path, plain))


def test_antennas_and_flat_sets_are_not_taken_for_something_else(tmp_path):
    traced = {"gains": MANY["gains"][:2].reshape(1, 2, 1, 1, 5, 1), "delays": MANY["delays"][:1, None], "dopplers": 0}
    assert opened(tmp_path, traced).gains.shape == (1, 2, 5)
    flat = {"gains": MANY["gains"][:, :1], "delays": np.zeros((40, 1)), "dopplers": 0}
    assert opened(tmp_path, flat).gains.shape == (40, 1, 1)
    with pytest.warns(match="one set of 40 paths"):
        opened(tmp_path, each(MANY, lambda a: a[:, :1]))


@pytest.mark.parametrize(
    "text",
    [
        "Delay (ns),Power (dB),Doppler (Hz),Phase (deg)\n0,0,900,0\n260,-3,-400,70\n710,-6,1500,-130\n",
        "Path loss [dB];Phase [°];tau [µs];Doppler shift [kHz]\n0;0;0;0,9\n3;70;0,26;-0,4\n6;-130;0,71;1,5\n",
        "delay_s\treal\timag\tdoppler_Hz\n"
        + "".join(f"{d}\t{g.real}\t{g.imag}\t{f}\n" for g, d, f in zip(*ONE.values(), strict=True)),
    ],
)
def test_a_table_of_paths_is_read_by_its_units(tmp_path, text):
    (tmp_path / "paths.csv").write_text(text, encoding="utf-8")
    assert_same(fw.FileChannel(tmp_path / "paths.csv"), opened(tmp_path, ONE))


def test_a_table_may_hold_sets_and_says_what_it_lacks(tmp_path):
    file = tmp_path / "paths.csv"
    file.write_text("Set,Delay (ns),Power (dB),AoA (deg)\n2,0,0,5\n1,0,-20,5\n2,100,-20,5\n")
    with pytest.warns(match="no phases"), pytest.warns(match="not used: AoA.*Doppler"):
        gains = fw.FileChannel(file, normalise="none").gains
    assert_close(gains[:, 0].real, torch.tensor([[0.1, 0], [1, 0.1]]).double())
    file.write_text("Delay,Power (dB)\n0,0\n5,-3\n")
    with pytest.raises(fw.InputError, match="'Delay' has no unit"):
        fw.FileChannel(file)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gains": -abs(MANY["gains"]) * 1e6}, "decibels"),
        ({"gains": np.where(np.arange(5) == 1, np.nan, MANY["gains"])}, "'gains' holds NaN"),
        ({"delays": np.where(UNUSED, np.nan, MANY["delays"])}, "'delays' holds NaN"),
        ({"gains": np.ones((40, 5, 14))}, "at one instant"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, changes, message):
    with pytest.raises(fw.InputError, match=message):
        opened(tmp_path, MANY | changes)


@pytest.mark.parametrize("delays", [MANY["delays"], MANY["delays"][0] + 1e-11 * np.arange(40)[:, None]])
def test_exchanged_axes_are_noticed(tmp_path, delays):
    with warnings.catch_warnings(action="error"):
        opened(tmp_path, MANY | {"delays": delays})
    with pytest.warns(match="axes look exchanged"):
        opened(tmp_path, each(MANY | {"delays": delays}, np.transpose))


def test_sets_without_a_path_are_counted_or_left_out(tmp_path):
    reached = np.arange(40) % 5 > 0
    blocked = each(MANY, lambda a: a * reached[:, None])
    with pytest.warns(match="8 of the 40 sets"):
        opened(tmp_path, blocked)
    assert_same(opened(tmp_path, blocked, skip_empty=True), opened(tmp_path, each(MANY, lambda a: a[reached])))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_object_is_skipped(tmp_path, compressed):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    savemat(tmp_path / "a.mat", ONE, do_compression=compressed)
    content = (tmp_path / "a.mat").read_bytes()
    parts = element(6, struct.pack("<II", 17, 0)), element(1, b"note"), element(1, b"MCOS"), element(1, b"datetime")
    (tmp_path / "a.mat").write_bytes(content[:128] + element(14, b"".join(parts)) + content[128:])
    np.testing.assert_equal(read_arrays(tmp_path / "a.mat"), each(ONE, np.atleast_2d))


@pytest.mark.parametrize("reference", ["received", "ebn0"])
def test_the_received_snr_counts_the_path_loss(tmp_path, reference):
    link = plain_link(opened(tmp_path, MANY, normalise="none"), n=64, snr_reference=reference)
    frames = link.sample(2000, 30, seeded())
    snr = frames.received.abs().square().mean() / frames.noise_variance[0] / (2 if reference == "ebn0" else 1)
    assert snr == pytest.approx(1000, rel=0.08)


@pytest.mark.parametrize("kind", [fw.Mmse, fw.Mp, fw.PaIcMlmp, fw.Ep, lambda link: fw.load_receiver("ep_wide", link)])
def test_a_path_loss_of_100_db_changes_no_decision(tmp_path, kind):
    def errors(normalise):
        link = fw.Link(n=64, qam=16, channel=opened(tmp_path, MANY, normalise=normalise), snr_reference="received")
        frames = link.sample(16, 22, seeded())
        return int((detect(kind(link), frames).bits != frames.bits).sum())

    assert errors("none") == pytest.approx(errors("mean"), abs=2)


def test_a_folder_named_like_an_interpolation_stays_text_in_stored_runs(tmp_path):
    folder = tmp_path / "${link.n}"
    folder.mkdir()
    opened(folder, ONE)
    channel = ["channel=file", f"channel.path={folder / 'paths.npz'}"]
    cli("train", *SMALL_TRAINING, *channel, "trainer.max_steps=1", f"out={tmp_path / 'a'}")
    cli("train", "--resume", tmp_path / "a" / "last.ckpt", "trainer.max_steps=2")
    words = ["--checkpoint", tmp_path / "a" / "best.ckpt", "receivers=[mmse]", "snr_db=9", "stop.max_frames=2"]
    cli("evaluate", *words, f"out={tmp_path / 'b'}")
    cli("evaluate", *words, f"out={tmp_path / 'b'}")
    cli("evaluate", "--resume", tmp_path / "b")
    assert rows_of(tmp_path / "b")[0]["channel"] == "FileChannel"

"""What the releases offered, as `tests/surface.py` printed it in each, and what they stored."""

import json
import shutil

import pytest

import ftnwaft as fw
from ftnwaft.formats.stored.checkpoints import read_checkpoint
from ftnwaft.formats.stored.settings import upgraded
from tests.helpers import FIXTURES, cli, refusal, rows_of
from tests.surface import surface

# It is still 0 taps at the preset's own settings. With a link.xi below 1, 0 gave a wrong result.
CORRECTED = {"experiment=ideal": {"link.isi_taps": "auto"}}


@pytest.fixture(params=["released_surface.json", "56c97fa/surface.json"])
def released(request):
    return json.loads((FIXTURES / request.param).read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def now():
    return surface()


def test_calls_keep_their_parameters_and_gain_only_optional_ones(released, now):
    for name, old in released["calls"].items():
        new = now["calls"][name]
        assert new[: len(old)] == old, name
        assert all("=" in added or added.startswith("*") for added in new[len(old) :]), name


def test_attributes_flags_and_models_are_all_still_there(released, now):
    for name, old in released["members"].items():
        assert set(old) <= set(now["members"][name]), name


def test_settings_keep_their_keys_and_defaults(released, now):
    for name, old in released["settings"].items():
        old = old | CORRECTED.get(name, {})
        assert {key: now["settings"][name].get(key, "missing") for key in old} == old, name


@pytest.mark.parametrize(("kind", "errors"), [(fw.Mmse, 773), (fw.Mp, 364), (fw.PaIcMlmp, 299), (fw.Ep, 294)])
def test_a_seed_gives_the_errors_that_it_gave(kind, errors):
    link = fw.Link()
    assert fw.measure(fw.FrameSource(link, 16), {"one": kind(link)}, fw.StopRule(32, 32)).bit_errors == [errors]


@pytest.fixture
def half_done(tmp_path):
    """A run of `evaluate --checkpoint ep_wide` on OTFS, stored by 56c97fa, with its second point still to measure."""
    folder = shutil.copytree(FIXTURES / "56c97fa" / "evaluate", tmp_path / "run")
    progress = json.loads((folder / "progress.json").read_text())
    progress["tallies"][1] = fw.Tally(progress["settings"]["receivers"], 1).state()
    (folder / "progress.json").write_text(json.dumps(progress))
    return folder


def test_a_stored_run_goes_on_with_the_weights_and_receivers_that_it_began_with(half_done):
    """The second point's receivers diverge, so its counts depend on the processor. They are found here instead."""
    stored = [int(row["bit_errors"]) for row in rows_of(half_done)]
    cli("evaluate", "--resume", half_done)
    link = fw.Link(n=64, qam=16, xi=0.7, modulator=fw.Otfs(64))
    model = read_checkpoint(half_done / "learned.ckpt").receiver(link, revision=1)
    receivers = {"pa_ic_mlmp": fw.PaIcMlmp(link, revision=1), "ep": fw.Ep(link, revision=1), "learned": model}
    first, second = (
        fw.measure(fw.FrameSource(link, snr_db), receivers, fw.StopRule(16, 16)).bit_errors.tolist()
        for snr_db in (20, 50)
    )
    assert first == pytest.approx(stored[:3], rel=0.01), "these are the receivers of that release"
    assert [int(row["bit_errors"]) for row in rows_of(half_done)] == stored[:3] + second


def test_a_stored_run_never_goes_on_with_the_model_that_now_has_that_name(half_done, capsys):
    before = (half_done / "progress.json").read_bytes()
    assert "--resume" in refusal(capsys, "evaluate", "--checkpoint=ep_wide", "--resume", half_done)
    words = ["modulator=otfs", "link.n=64", "link.xi=0.7", "receivers=[pa_ic_mlmp,ep]", "snr_db=[20,50]"]
    assert "--resume" in refusal(capsys, "evaluate", "--checkpoint=ep_wide", *words, f"out={half_done}")
    assert (half_done / "progress.json").read_bytes() == before


@pytest.mark.parametrize(
    ("stored", "passes"), [({}, True), ({"code": {"_target_": "ftnwaft.LdpcCode", "iterations": 3}}, False)]
)
def test_a_stored_run_in_which_message_passing_made_one_pass_still_does(stored, passes):
    node = upgraded(stored | {"options": {"mp": {"_target_": "ftnwaft.Mp"}}})["options"]["mp"]
    assert fw.Mp(fw.Link(n=16), revision=node["revision"]).takes_prior == passes


@pytest.mark.filterwarnings("ignore:.*symbols are few")
def test_a_stored_run_estimates_as_it_did():
    """The counts are those of 56c97fa."""
    stored = upgraded({"csi": {"_target_": "ftnwaft.EstimatedCsi", "estimator": "joint"}})["csi"]
    csi = fw.EstimatedCsi(estimator=stored["estimator"], revision=stored["revision"])
    link = fw.Link(n=128, qam=16, csi=csi, pilot_power="auto", receiver_amplifier=fw.LearnedAmplifier(), antennas=2)
    receivers = {"ep": fw.Ep(link, layers=3), "pa_ic_mlmp": fw.PaIcMlmp(link, layers=3)}
    assert fw.measure(fw.FrameSource(link, 20), receivers, fw.StopRule(4, 4)).bit_errors.tolist() == [142, 232]


def test_a_stored_run_learns_the_amplifier_as_it_did():
    """The counts are those of 56c97fa."""
    stored = upgraded({"receiver_amplifier": {"_target_": "ftnwaft.LearnedAmplifier"}})["receiver_amplifier"]
    link = fw.Link(n=128, qam=16, xi=0.7, receiver_amplifier=fw.LearnedAmplifier(stored["revision"]), antennas=2)
    receivers = {"ep": fw.Ep(link, layers=4), "pa_ic_mlmp": fw.PaIcMlmp(link, layers=4)}
    assert fw.measure(fw.FrameSource(link, 20), receivers, fw.StopRule(4, 4)).bit_errors.tolist() == [117, 267]

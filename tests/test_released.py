"""What release 70051cf offered, as `tests/surface.py` printed it there."""

import json

import pytest

import ftnwaft as fw
from tests.helpers import FIXTURES
from tests.surface import surface

RELEASED = json.loads((FIXTURES / "released_surface.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def now():
    return surface()


def test_calls_keep_their_parameters_and_gain_only_optional_ones(now):
    for name, old in RELEASED["calls"].items():
        new = now["calls"][name]
        assert new[: len(old)] == old, name
        assert all("=" in added or added.startswith("*") for added in new[len(old) :]), name


def test_attributes_flags_and_models_are_all_still_there(now):
    for name, old in RELEASED["members"].items():
        assert set(old) <= set(now["members"][name]), name


def test_settings_keep_their_keys_and_defaults(now):
    for name, old in RELEASED["settings"].items():
        assert {key: now["settings"][name].get(key, "missing") for key in old} == old, name


@pytest.mark.parametrize(("kind", "errors"), [(fw.Mmse, 773), (fw.Mp, 364), (fw.PaIcMlmp, 299), (fw.Ep, 294)])
def test_a_seed_gives_the_errors_that_it_gave(kind, errors):
    link = fw.Link()
    assert fw.measure(fw.FrameSource(link, 16), {"one": kind(link)}, fw.StopRule(32, 32)).bit_errors == [errors]

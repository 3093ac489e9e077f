"""The layering of the package, the wheel, and the examples of the docs."""

import ast
import os
import re
import zipfile

import pytest

from tests.helpers import ROOT, cli, python, rows_of

LAYERS = [
    {"errors", "limits", "tensors", "randomness", "resources", "sionna_import"},
    {"waveform", "amplifiers", "channels"},
    {"link"},
    {"receivers"},
    {"factory", "formats", "radio"},
    {"training", "evaluation"},
    {"cli", "__main__", "__init__"},
]


def test_imports_point_one_way():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for file in (ROOT / "ftnwaft").rglob("*.py"):
        own = file.relative_to(ROOT / "ftnwaft").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, *rest = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert top not in ("hydra", "omegaconf") or own == "cli", file
                assert top != "ftnwaft" or not rest or height[rest[0]] <= height[own], (file, rest)


def test_links_and_receivers_import_no_framework():
    script = "import sys, ftnwaft as fw; fw.PaIcMlmp(fw.Link()); print(*sys.modules)"
    assert not {"lightning", "matplotlib", "hydra", "sionna", "numba"} & set(python("-c", script).split())


def test_wheel_runs_from_any_folder_with_its_configs_and_models(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = """
import ftnwaft.cli
print(ftnwaft.cli.__file__)
ftnwaft.cli.main("evaluate --checkpoint pa_ic_mlmp_paper receivers=[mmse] snr_db=9 stop.max_frames=2 out=run".split())
"""
    said = python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert said.startswith(str(tmp_path / "site"))
    assert [row["receiver"] for row in rows_of(tmp_path / "run")] == ["mmse", "learned"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, names)


def test_documented_receiver_plugs_into_the_command_line(tmp_path, monkeypatch):
    page = ROOT / "docs" / "api.md"
    (tmp_path / "my_receivers.py").write_text(next(b for b in blocks(page, "python") if "class MatchedFilter" in b))
    (tmp_path / "my_conf" / "receiver").mkdir(parents=True)
    (tmp_path / "my_conf" / "receiver" / "matched.yaml").write_text(blocks(page, "yaml")[0])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    words = ["link.n=32", "snr_db=20", "stop.max_frames=64", "out=run"]
    cli("evaluate", "--config-dir", "my_conf", "receivers=[mmse,matched]", *words)
    mmse, matched = (float(row["ber"]) for row in rows_of(tmp_path / "run"))
    assert mmse < matched < 0.25


def test_links_between_pages_lead_somewhere():
    for page in [*PAGES, ROOT / "models" / "README.md"]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)

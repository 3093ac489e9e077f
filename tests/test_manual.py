"""The examples and the reference."""

import inspect
import re
import runpy
import sys

import pytest

import ftnwaft as fw
from tests.helpers import ROOT

QUICK = [
    "trainer.max_steps=2",
    "receiver.layers=2",
    "training.validation_frames=1",
    "trainer.enable_progress_bar=false",
]


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.draws
def test_each_example_leaves_its_plot(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *(QUICK if script.stem == "train_and_compare" else [])])
    names = runpy.run_path(str(script), run_name="__main__")
    said = capsys.readouterr().out
    plots = re.findall(r"\S+\.png", said.splitlines()[-1])
    assert plots and all((tmp_path / plot).read_bytes().startswith(b"\x89PNG") for plot in plots)
    if script.stem == "own_receiver":
        assert names["tallies"][-1].ratio("trained", "untrained").high < 0.5
    if script.stem == "own_stage":
        mmse, ep, unaware = names["tally"].bit_errors
        assert 20 * ep < unaware < mmse and len(set(fw.read_iq(names["burst"]).real)) == 16
    if script.stem == "matlab_afdm":
        assert int(re.search(r"Wrong bits: (\d+)", said)[1]) < 20


def undescribed(function, *docstrings):
    arguments = {key for key, one in inspect.signature(function).parameters.items() if "*" not in str(one)[:1]}
    return arguments - set(re.findall(r"^ +(\w+): \S", "\n".join(filter(None, docstrings)), re.MULTILINE))


def test_every_public_argument_is_described():
    table = re.findall(r"^\| (`.+?) \|", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE)
    shared, missing = {"self", *re.findall(r"\w+", " ".join(table))}, {}
    hidden = "|".join(re.findall(r'- "!(.+)"', (ROOT / "mkdocs.yml").read_text("utf-8")))
    for name in set(fw.__all__) - {"InputError"}:
        value = getattr(fw, name)
        missing[name] = undescribed(value, value.__doc__)
        for key, method in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
            if not re.match(hidden, key) and method.__module__.startswith("ftnwaft"):
                docstrings = (getattr(base, key).__doc__ for base in value.__mro__ if hasattr(base, key))
                missing[method.__qualname__] = undescribed(method, *docstrings) - shared
    assert not {name: arguments for name, arguments in missing.items() if arguments}


def test_lists_in_shell_commands_are_quoted():
    """zsh takes a bare [1,2] for a pattern of file names, and stops."""
    pages = [ROOT / "README.md", ROOT / "models" / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "\n".join(page.read_text("utf-8") for page in [*pages, *(ROOT / "ftnwaft" / "cli").glob("*.py")])
    commands = re.findall(r"(?s:```sh\n.*?```)|`(?:ftnwaft|python) [^`]*`|(?m:^  ftnwaft .*)", text)
    assert len(commands) > 80
    assert not [one for one in commands if re.search(r"=[\[{]", re.sub(r"'[^']*'", "", one))]


def test_docstrings_cite_the_bibliography_and_all_of_it():
    keys = set(re.findall(r"^\| `\[(.+?)\]`", (ROOT / "docs" / "bibliography.md").read_text("utf-8"), re.MULTILINE))
    files = [file for folder in ("ftnwaft", "benchmarks") for file in (ROOT / folder).rglob("*.py")]
    docstrings = " ".join(text for file in files for text in re.findall(r'(?s)""".*?"""', file.read_text("utf-8")))
    cited = set(re.findall(r" \[([A-Z][A-Za-z]+[\d.]*)\]", docstrings)) - {"DATASETS"}  # an optional argument
    assert cited == keys

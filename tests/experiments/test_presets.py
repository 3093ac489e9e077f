import pytest
import yaml

from ftnwaft.experiments.settings.left_open import left_open
from tests.helpers import ROOT, refusal, settings


@pytest.fixture
def own(tmp_path):
    """A user's presets. One is written as Hydra's documentation has them."""
    (tmp_path / "experiment").mkdir()
    for name, text in {
        "dense": "# @package _global_\ndefaults:\n  - override /amplifier: saleh\nlink: {qam: 64, n: 256}",
        "denser": "experiment: dense\nlink: {qam: 256}",
        "loop": "experiment: loop",
    }.items():
        (tmp_path / "experiment" / f"{name}.yaml").write_text(text)
    return f"--config-dir={tmp_path}"


@pytest.mark.parametrize("command", ["train", "evaluate", "report", "transmit x --output y.cf32"])
@pytest.mark.parametrize("word", ["experiment=denser", "+experiment=denser"])
def test_presets_serve_every_command_and_build_on_each_other(command, word, own, capsys):
    found = settings(capsys, *command.split(), own, word)
    assert (found["link"]["qam"], found["link"]["n"]) == (256, 256)
    assert found["amplifier"]["_target_"] == "ftnwaft.SalehAmplifier"


def test_overrides_win_over_a_file_which_wins_over_a_preset_which_wins_over_a_checkpoint(own, tmp_path, capsys):
    (tmp_path / "file.yaml").write_text("link: {n: 128, xi: 0.7}")
    words = ["--checkpoint=ep_wide", own, "link.xi=0.8", "experiment=dense", "--config", tmp_path / "file.yaml"]
    link = settings(capsys, "evaluate", *words)["link"]
    assert (link["qam"], link["n"], link["xi"]) == (64, 128, 0.8)


def test_a_named_config_builds_on_files_and_groups_of_its_own(own, tmp_path, capsys):
    for name, text in {
        "mine": "defaults: [train, base, {experiment: dense}, {trainer: brief}, {channel: far}, _self_]\nlink.n: 64",
        "base": "seed: 5\nlink: {n: 32, qam: 16}",
        "trainer/brief": "max_steps: ${link.n}",
        "channel/far": "defaults: [paper]\nmax_delay: 010",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.yaml").write_text(text)
    found = settings(capsys, "train", own, "--config-name", "mine")
    assert (found["seed"], found["link"]["qam"], found["link"]["n"], found["trainer"]["max_steps"]) == (5, 64, 64, 64)
    assert (found["channel"]["paths"], found["channel"]["max_delay"]) == (3, 10)


def test_mistakes_with_presets(own, capsys):
    assert "no_floor" in refusal(capsys, "train", "experiment=no_flor")
    assert "builds on itself" in refusal(capsys, "train", own, "experiment=loop")
    assert "not a setting of this command" in refusal(capsys, "evaluate", "experiment=no_floor")
    assert "tdl" in refusal(capsys, "train", "training.cases=[{channel:tld}]")
    assert "channel.paths=0" in refusal(capsys, "train", "training.cases=[{channel:{paths:0}}]")


def without_nulls(value):
    """An option may have gained such keys since."""
    if isinstance(value, dict):
        return {key: without_nulls(one) for key, one in value.items() if one is not None}
    return list(map(without_nulls, value)) if isinstance(value, list) else value


@pytest.mark.parametrize("recipe", sorted((ROOT / "models").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_model_was_made_by_its_recipe(recipe, capsys):
    from ftnwaft.experiments.settings.tree import differences
    from ftnwaft.formats.stored.checkpoints import read_checkpoint

    runs = read_checkpoint(recipe.stem).training_settings, settings(capsys, "train", "--config", recipe)
    changed = differences(*(left_open(run) | {"training": without_nulls(run["training"])} for run in runs))
    assert set(changed) <= {"trainer.enable_progress_bar"}, changed


def test_the_saved_settings_of_a_run_with_cases_give_the_same_run(tmp_path, capsys):
    first = settings(capsys, "train", "--config", ROOT / "models" / "ep_blind.yaml")
    (tmp_path / "saved.yaml").write_text(yaml.safe_dump(first))
    assert settings(capsys, "train", "--config", tmp_path / "saved.yaml") == first
    assert first["training"]["cases"][3]["choice"][0]["csi"] == {}

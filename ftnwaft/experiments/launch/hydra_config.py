"""The configs that Hydra's sweepers and launchers see: its own ``hydra`` node beside an experiment's settings."""

import copy
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from ftnwaft.errors import InputError
from ftnwaft.experiments.launch.experiment import Experiment
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides, is_hydras, parsed
from ftnwaft.experiments.settings.tree import Settings, all_keys, escaped, merged

# A run writes its own config.yaml and speaks for itself, so by default Hydra adds nothing to its folder.
_DEFAULTS: Settings = {"hydra/job_logging": "none", "hydra": {"output_subdir": None, "job": {"chdir": False}}}
_PLUGINS = {"joblib": "hydra_joblib_launcher", "submitit": "hydra_submitit_launcher", "optuna": "hydra_optuna_sweeper"}
_TAKE_NEW_KEYS = (
    *("hydra.launcher.", "hydra.sweeper.", "hydra.callbacks", "hydra.job.env_set"),
    *("hydra.job_logging.", "hydra.hydra_logging.", "hydra.sweep.mode"),
)
_FOR_SWEEPS = ("hydra/launcher", "hydra/sweeper", "hydra.launcher", "hydra.sweeper")


def hydra_layers(composer: Composer, overrides: Overrides) -> Settings:
    """What the user's files say to Hydra."""
    fixed = overrides.with_words([word for word in overrides.words if not parsed(word).is_sweep_override()])
    found: Settings = {}
    for layer in composer.user_layers(fixed):
        found = merged(found, {key: value for key, value in layer.items() if is_hydras(key)})
    return found


class JobLoader(ConfigLoaderImpl):
    """Hydra's loader, with the settings of each job from the experiment. It travels to the launcher's workers."""

    def __init__(self, experiment: Experiment) -> None:
        search_path = create_config_search_path(None)
        for folder in experiment.composer.folders[1:]:  # for the user's own hydra/launcher/NAME.yaml
            search_path.prepend("user", f"file://{folder}", anchor="schema")
        super().__init__(search_path)
        self.experiment = experiment
        # Of two words for one key the later wins, as in a single run. Optuna would keep a fixed one over a search.
        last = {parsed(word).key_or_group: word for word in experiment.overrides.words}
        self.words = [word for key, word in last.items() if not is_hydras(key)]
        self.in_files = hydra_layers(experiment.composer, experiment.overrides)

    def launch_config(self, multirun: bool) -> DictConfig:
        """Hydra's own settings: its defaults, ours, the user's files, then the command line."""
        layers = merged(merged(_DEFAULTS, {"hydra": {"job": {"name": self.experiment.name}}}), self.in_files)
        words = [f"{key}={name}" for key, name in layers.items() if key != "hydra"]
        words += [word for word in self.experiment.overrides.words if is_hydras(parsed(word).key_or_group)]
        for word in words:
            self._require_allowed(word)
        version.setbase("1.3")
        setup_globals()
        ConfigStore.instance().store("_launch", {"hydra": layers["hydra"]})
        config = self.load_configuration("_launch", words, RunMode.MULTIRUN)
        if config.hydra.searchpath:
            raise InputError("hydra.searchpath is not used: name your folder with --config-dir.")
        if multirun and config.hydra.mode == RunMode.RUN:
            raise InputError("hydra.mode=RUN contradicts --multirun: leave one of them out.")
        config.hydra.mode = RunMode.MULTIRUN if multirun else config.hydra.mode or RunMode.RUN
        if config.hydra.mode == RunMode.MULTIRUN and self.experiment.resumed:
            raise InputError("--resume goes on with one run; leave out --multirun. A sweep's own command resumes it.")
        self._require_used(config.hydra.mode == RunMode.MULTIRUN)
        return config

    def with_folder(self, config: DictConfig, words: list[str]) -> DictConfig:
        """With the folder of the run or sweep fixed. Its name may use the settings of the job that has ``words``."""
        key = "hydra.sweep.dir" if config.hydra.mode == RunMode.MULTIRUN else "hydra.run.dir"
        overrides = self.experiment.overrides
        config = self.load_sweep_config(config, words)
        self._note_words(config, self.words)
        if overrides.out and key in overrides.paths:
            raise InputError(f"out= and {key}= both name the folder: leave one of them out.")
        if typed := overrides.paths.get(key):
            quoted = len(typed) > 1 and typed[0] == typed[-1] and typed[0] in "'\""  # as Hydra's grammar wants it
            OmegaConf.update(config, key, typed[1:-1] if quoted else typed)
        named = Path(str(OmegaConf.select(config, key))) if typed or key in all_keys(self.in_files) else None
        folder = overrides.out or named or self.experiment.default_folder()
        OmegaConf.update(config, key, escaped(str(folder.expanduser())))
        return config

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        experiment = self.experiment
        settings = experiment.settings(sweep_overrides)
        if hydra_layers(experiment.composer, experiment.overrides.with_words(sweep_overrides)) != self.in_files:
            raise InputError("A swept preset cannot set hydra.*: move that to the command line or --config.")
        config = copy.deepcopy(master_config)
        OmegaConf.set_readonly(config.hydra, False)
        with open_dict(config):
            for name, value in escaped(settings).items():
                config[name] = value
        self._note_words(config, sweep_overrides)
        return config

    def get_group_options(self, group_name: str, *arguments: Any, **named: Any) -> list[str]:
        """For ``glob()``."""
        own = sorted(self.experiment.composer.options(group_name))
        return super().get_group_options(group_name, *arguments, **named) if is_hydras(group_name) else own

    def run_job(self, _: DictConfig) -> float:
        """Hydra's task function. A sweeper minimises what it returns."""
        logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra shows INFO, and each PDF makes pages of it
        hydra: Any = HydraConfig.get()
        words: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
        parts = (hydra.sweep.dir, str(hydra.sweep.subdir)) if hydra.mode == RunMode.MULTIRUN else (hydra.run.dir,)
        return self.experiment.run(words, Path.cwd() if hydra.job.chdir else Path(*parts))["ber"]

    def _note_words(self, config: DictConfig, words: list[str]) -> None:
        overrides = [parsed(word) for word in words]
        naming = config.hydra.job.config.override_dirname
        config.hydra.overrides.task = list(words)
        config.hydra.job.override_dirname = get_overrides_dirname(
            overrides, exclude_keys=naming.exclude_keys, item_sep=naming.item_sep, kv_sep=naming.kv_sep
        )
        with open_dict(config.hydra.runtime.choices):
            for key, _, name in (word.lstrip("+").partition("=") for word in words):
                if key in (*self.experiment.composer.groups, "experiment"):
                    config.hydra.runtime.choices[key] = name

    def _require_allowed(self, word: str) -> None:
        _require_plugin(word)
        key = parsed(word).key_or_group
        if key == "hydra.sweeper.params":  # OmegaConf fails on a whole section in place of its null
            raise InputError(f"{key} belongs in a file. On the command line, write KEY=A,B.")
        if word.startswith("+") and "/" not in key and not key.startswith(_TAKE_NEW_KEYS):
            raise InputError(f"{word} is not allowed: Hydra would ignore a new key there. Leave out the +.")
        name = word.partition("=")[2]
        if key.startswith("hydra/") and (options := self.get_group_options(key)) and name not in options:
            raise InputError(f"{word} does not exist: use one of {', '.join(options)}.")

    def _require_used(self, sweeping: bool) -> None:
        for key in self.experiment.overrides.keys:
            if sweeping and key.startswith("hydra.run."):
                raise InputError(f"{key} is for a single run. With --multirun, use hydra.sweep.dir or out=.")
            if not sweeping and key.startswith((*_FOR_SWEEPS, "hydra.sweep.")):
                raise InputError(f"{key} is for sweeps: add --multirun.")
        if not sweeping and (idle := [key for key in all_keys(self.in_files) if key.startswith(_FOR_SWEEPS)]):
            warnings.warn(f"{idle[0]} has no effect without --multirun.", stacklevel=1)


def _require_plugin(word: str) -> None:
    key, _, name = word.partition("=")
    plugin = _PLUGINS.get(name.partition("_")[0]) if key in ("hydra/launcher", "hydra/sweeper") else None
    if plugin and not (find_spec("hydra_plugins") and find_spec(f"hydra_plugins.{plugin}")):
        raise InputError(f"{word} needs a plugin: run pip install '.[sweeps]' in a clone.")

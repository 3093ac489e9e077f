"""A training or an evaluation as the user asked for it, which can be run with any words of a sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from ftnwaft.experiments.environment import is_follower
from ftnwaft.experiments.launch.folders import new_folder, require_usable
from ftnwaft.experiments.launch.ranks import on_all
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import Overrides
from ftnwaft.experiments.settings.tree import Metrics, Settings
from ftnwaft.formats.files import require_unused_folder


@dataclass(frozen=True)
class Experiment:
    """Its composer's name is that of a module here with ``check`` and ``run``. Launchers pickle it."""

    composer: Composer
    overrides: Overrides
    compose: Callable[[Composer, Overrides], Settings]
    inputs: dict[str, Any] = field(default_factory=dict)  # further arguments of check and run
    resumed: Path | None = None  # the folder of --resume, which compares the settings by its own rules
    _settings: dict[tuple[str, ...], Settings] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.composer.name

    def default_folder(self) -> Path:
        return self.resumed or new_folder(self.name)

    def settings(self, words: Sequence[str]) -> Settings:
        """Composed once, so a job that waits in a queue does not change with the files."""
        if tuple(words) not in self._settings:
            self._settings[tuple(words)] = self.compose(self.composer, self.overrides.with_words(words))
        return self._settings[tuple(words)]

    def check(self, jobs: Sequence[tuple[Sequence[str], Path]]) -> None:
        """Refuse what would stop any of these jobs: first all that can be seen without torch."""
        for words, folder in jobs:
            self._look_at(words, folder)
        for words, folder in jobs:
            self._function("check")(self.settings(words), folder, **self.inputs)

    def run(self, words: Sequence[str], folder: Path) -> Metrics:
        self._look_at(words, folder)
        metrics: Metrics = on_all(partial(self._function("run"), self.settings(words), folder, **self.inputs))
        return metrics

    def _look_at(self, words: Sequence[str], folder: Path) -> None:
        settings = self.settings(words)
        if is_follower():
            return
        if self.resumed is None:
            require_usable(folder, self.name, settings)
        elif folder.resolve() != self.resumed.resolve():
            require_unused_folder(folder)

    def _function(self, name: str) -> Any:
        return getattr(import_module(f"ftnwaft.experiments.runs.{self.name}"), name)

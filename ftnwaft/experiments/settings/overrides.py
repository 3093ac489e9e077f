"""What a user asks for: the ``key=value`` words of a command line, and a file of settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.yaml_file import SettingsFile
from ftnwaft.experiments.settings.yaml_limits import DEEPEST
from ftnwaft.schema.link_groups import LINK_GROUPS

FOLDER_KEYS = ("out", "hydra.run.dir", "hydra.sweep.dir")
# Paths are taken as typed: spaces, commas, accents and "=" would break Hydra's grammar.
PATH_KEYS = (*FOLDER_KEYS, *(f"{group}.path" for group in LINK_GROUPS))


@dataclass(frozen=True)
class Overrides:
    words: list[str]  # in Hydra's grammar
    paths: dict[str, str]
    file: SettingsFile | None = None  # which the words win over

    @classmethod
    def parse(cls, words: Sequence[str], config: Path | None = None) -> "Overrides":
        return cls([], {}, SettingsFile.read(config) if config else None).with_words(words)

    def with_words(self, words: Sequence[str]) -> "Overrides":
        """The same file and paths, with these words in place of the present ones."""
        paths = dict(self.paths)
        rest = []
        for word in words:
            key, _, value = word.lstrip("+").partition("=")
            if key not in PATH_KEYS:
                rest.append(word)
            elif value:
                paths[key] = value
            else:
                raise InputError(f"{key} needs a path: write {key}=PATH.")
        return replace(self, words=rest, paths=paths)

    @property
    def keys(self) -> list[str]:
        return [parsed(word).key_or_group for word in self.words] + list(self.paths)

    @property
    def out(self) -> Path | None:
        return Path(self.paths["out"]).expanduser() if "out" in self.paths else None

    @property
    def experiment(self) -> str | None:
        """The name of the preset."""
        names = [word.partition("=")[2] for word in self.words if parsed(word).key_or_group == "experiment"]
        return names[-1] if names else None

    def require_single(self) -> None:
        for word in self.words:
            if parsed(word).is_sweep_override():
                raise InputError(
                    f"{word.lstrip('+')} gives several values. Write decimals with a point (0.9) and lists "
                    "in brackets ([1,2]), or add --multirun for a run with each."
                )


def is_hydras(key: str) -> bool:
    """Whether a key says how to launch, and not what to run."""
    return key == "hydra" or key.startswith(("hydra.", "hydra/"))


@cache
def parsed(word: str) -> Override:
    brackets = max(accumulate((letter in "[{(") - (letter in "]})") for letter in word), default=0)
    if brackets + word.partition("=")[0].count(".") > DEEPEST:
        raise InputError(f"{word[:40]}… is nested more than {DEEPEST} deep.")
    try:
        override: Override = OverridesParser.create().parse_overrides([word])[0]
    except HydraException:
        raise InputError(f"Cannot read {word!r}: write KEY=VALUE, with no spaces, as in snr_db=[10,20].") from None
    if override.package is not None:
        raise InputError(f"{word} is not allowed: write KEY=VALUE, with no @.")
    return override

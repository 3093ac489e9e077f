"""The ``key=value`` words of a command line."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import count, product
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from ftnwaft.errors import InputError

# Paths are taken as typed: spaces, commas, accents and "=" would break Hydra's grammar.
_PATH_KEYS = ("out", "amplifier.path", "receiver_amplifier.path", "channel.path")
# Sections that take keys which their config does not list.
OPEN_SECTIONS = ("trainer.", "options.")


@dataclass(frozen=True)
class Overrides:
    words: list[str]  # for Hydra
    paths: dict[str, str]
    config: Path | None = None  # a file of settings, which the words win over

    @classmethod
    def parse(cls, words: Sequence[str], config: Path | None = None) -> "Overrides":
        paths = {key: value for key, _, value in (word.partition("=") for word in words) if key in _PATH_KEYS}
        for key, value in paths.items():
            if not value:
                raise InputError(f"{key} needs a path: write {key}=PATH.")
        rest = [word for word in words if word.partition("=")[0] not in paths]
        return cls([("++" if word.startswith(OPEN_SECTIONS) else "") + word for word in rest], paths, config)

    @property
    def keys(self) -> list[str]:
        return [_parse(word).key_or_group for word in self.words] + list(self.paths)

    @property
    def out(self) -> Path | None:
        return Path(self.paths["out"]).expanduser() if "out" in self.paths else None

    @property
    def experiment(self) -> str | None:
        """The name of the preset."""
        names = [word.partition("=")[2] for word in self.words if _parse(word).key_or_group == "experiment"]
        return names[-1] if names else None

    def require_single(self) -> None:
        for word in self.words:
            if _parse(word).is_sweep_override():
                raise InputError(
                    f"{word.lstrip('+')} gives several values. Write decimals with a point (0.9) and lists "
                    "in brackets ([1,2]), or add --multirun for a run with each."
                )

    def sweep(self) -> list["Overrides"]:
        """One set of overrides for each combination of swept values, in Hydra's order."""
        return [Overrides(list(words), self.paths, self.config) for words in product(*map(_choices, self.words))]


def add_setting_arguments(parser: argparse.ArgumentParser, multirun: bool = False) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder with your own config groups")
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="CLASS",
        help="your own class that a stored file names",
    )
    parser.add_argument("--cfg", nargs="?", const="job", choices=["job"], help="print the settings and exit")
    if multirun:
        parser.add_argument("-m", "--multirun", action="store_true", help="a run for each of KEY=A,B,…")


def new_folder(command: str) -> Path:
    """A name under ``outputs/`` that is not taken yet."""
    # Lightning's DDP children run the command line again, and must arrive at the parent's folder.
    if is_follower() and "FTNWAFT_OUT" in os.environ:
        return Path(os.environ["FTNWAFT_OUT"])
    stem = f"outputs/{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(name for name in names if not name.exists())


def is_follower() -> bool:
    """Whether this is a process of a distributed run other than the first."""
    return any(os.environ.get(name, "0") != "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def _parse(word: str) -> Override:
    try:
        override: Override = OverridesParser.create().parse_overrides([word])[0]
    except HydraException:
        raise InputError(f"Cannot read {word!r}: write KEY=VALUE, with no spaces, as in snr_db=[10,20].") from None
    if override.key_or_group.startswith("hydra"):
        raise InputError(f"{word} is not used here. Name the folder with out=DIR; docs/evaluation.md has clusters.")
    return override


def _choices(word: str) -> list[str]:
    override = _parse(word)
    if not override.is_sweep_override():
        return [word]
    if not (override.is_choice_sweep() or override.is_range_sweep()):
        raise InputError(f"{word} cannot be swept: list the values (A,B,…), or use range(START,STOP,STEP).")
    return [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]

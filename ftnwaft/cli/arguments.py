"""The flags of every command that takes settings."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.schema.resources import shipped

_SHOWN = ("job", "hydra", "all")


class SingleValue(argparse.Action):
    """Argparse's own action would let a second value replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if option_string and (first := vars(self).setdefault("first", values)) != values:
            raise InputError(f"{option_string} is given twice, as {first} and {values}. It takes one value: keep one.")
        setattr(namespace, self.dest, values)


def add_setting_arguments(parser: argparse.ArgumentParser, multirun: bool = False) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--config-name", "-cn", metavar="NAME", help="the same, as NAME.yaml in --config-dir")
    folder_flags = ("--config-dir", "-cd", "--config-path", "-cp")
    parser.add_argument(*folder_flags, type=Path, metavar="DIR", help="a folder with your own config groups")
    parser.add_argument(
        "--trust", action="append", default=[], metavar="CLASS", help="your own class that a stored file names"
    )
    shown = _SHOWN if multirun else _SHOWN[:1]
    parser.add_argument("--cfg", nargs="?", const="job", choices=shown, help="print the settings and exit")
    parser.add_argument("--resolve", action="store_true", help="with --cfg, fill in ${…} in Hydra's settings too")
    if multirun:
        parser.add_argument("-m", "--multirun", action="store_true", help="a run for each of KEY=A,B,…")


def parse(parser: argparse.ArgumentParser, words: Sequence[str]) -> argparse.Namespace:
    # The value of --cfg is optional, so argparse would take the next override or file name for it.
    words = [
        "--cfg=job" if word == "--cfg" and following not in _SHOWN else word
        for word, following in zip(words, [*words[1:], ""], strict=False)
    ]
    options = parser.parse_intermixed_args(words)
    if getattr(options, "resolve", False) and not options.cfg:
        raise InputError("--resolve is for printing the settings: add --cfg.")
    if getattr(options, "config_name", None) is not None:
        options.config = _named_config(options, parser.prog.split()[-1])
    return options


def _named_config(options: argparse.Namespace, command: str) -> Path | None:
    if options.config:
        raise InputError("--config and --config-name both name the file of settings: leave one of them out.")
    name = options.config_name.removesuffix(".yaml")
    for folder in filter(None, (options.config_dir, Path(), shipped("conf"))):
        path: Path = folder / f"{name}.yaml"
        if path.is_file():
            return None if (folder, name) == (shipped("conf"), command) else path
    raise InputError(f"--config-name {name}: there is no {name}.yaml here or in --config-dir.")

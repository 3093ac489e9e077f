"""Settings as the words of a command line."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.overrides import PATH_KEYS
from ftnwaft.experiments.settings.referenced_files import file_content, resolve_files
from ftnwaft.experiments.settings.tree import Settings, escaped, flatten
from ftnwaft.schema.link_groups import LINK_GROUPS

_PLAIN_WORD = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z_][\w./-]*", re.ASCII | re.IGNORECASE)


def as_words(settings: Mapping[str, Any]) -> list[str]:
    """Of nested or dotted keys.

    >>> as_words({"link": {"qam": 16}, "snr_db": range(0, 9, 4), "cases": [{"xi": 1}], "out": "my runs/a,b"})
    ['link.qam=16', 'snr_db=[0,4,8]', 'cases=[{xi:1}]', 'out=my runs/a,b']
    """
    return [_word(key, value) for key, value in flatten(settings).items() if value is not None or key not in PATH_KEYS]


def words_for(wanted: Settings, base: Settings, composer: Composer, files: Mapping[str, str]) -> list[str] | None:
    """The overrides that make ``wanted`` of ``base``, or None if it has a class that no option names.

    ``files`` holds, by group, the path that a section's content was read from.
    """
    words: list[str] = []
    for name, value in wanted.items():
        if value == base[name]:
            continue
        if name not in LINK_GROUPS:
            words += _changes({name: base[name]}, {name: value})
        elif (chosen := _group_words(name, value, composer, files.get(name))) is None:
            return None
        else:
            words += chosen
    return words


def _group_words(group: str, node: Settings, composer: Composer, path: str | None) -> list[str] | None:
    ways = []
    for name in composer.options(group):
        option = composer.option(group, name)
        if option.get("_target_") == node.get("_target_") and option.keys() <= node.keys():
            ways.append([f"{group}={name}", *_changes({group: option}, {group: node})])
            if path and "path" in option:
                with suppress(InputError):  # if the file has gone or changed since, its content is written out
                    resolve_files(group, read := option | {"path": path})
                    if json.dumps(file_content(read)) == json.dumps(file_content(node)):
                        return [f"{group}={name}", f"{group}.path={path}", *_changes({group: read}, {group: node})]
    return min(ways, key=len, default=None)


def _changes(before: Settings, after: Settings) -> Iterator[str]:
    old = flatten(before)
    for key, value in flatten(after).items():
        if key not in old or old[key] != value:
            is_new = key not in old and not key.startswith("options.")
            yield "++" * is_new + _word(key, value)


def _word(key: str, value: Any) -> str:
    return f"{key}={value if key in PATH_KEYS else _typed(key, value)}"


def _typed(key: str, value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's and torch's
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_typed(key, item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return f"[{','.join(_typed(key, item) for item in value)}]"
    if isinstance(value, str | PathLike):
        text = str(value)
        return text if _PLAIN_WORD.fullmatch(text) else QuotedString(escaped(text), Quote.double).with_quotes()
    if not isinstance(value, int | float | None):
        raise InputError(f"{key} is a {type(value).__name__}. A setting is a number, a text, or a list of those.")
    return "null" if value is None else str(value).lower()

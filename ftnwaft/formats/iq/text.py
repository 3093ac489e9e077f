"""I/Q samples in text."""

import re
from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.iq.columns import PAIRS, chosen_places, find_pair, joined
from ftnwaft.formats.iq.file import IqFile
from ftnwaft.formats.text.column_names import names_an_index, role_of, stated_rate, words
from ftnwaft.formats.text.table import TextTable

_LABELLED_NUMBER = re.compile(r"(\D+?)(\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)(\D*)")


def open_text(path: Path, choice: str | None) -> IqFile:
    table = TextTable(path, _is_header)
    if len(table.numeric) == 1 and not table.is_complex(table.numeric[0]):
        raise InputError(
            f"{path} holds one column of real numbers, which is not I and Q. If those are in two files, join them "
            "side by side, as with: paste -d, i.txt q.txt > iq.csv"
        )
    places = chosen_places(path, table.names, choice) if choice else _sample_columns(table)
    if table.numeric[0] not in places:
        _require_even_steps(table)
    parts = [table.column(place) for place in places]
    if len(parts) == 1 and parts[0].dtype.kind != "c":
        raise InputError(f"{table.where}: column {choice} is real. Name both I and Q, as --columns 1,2.")
    samples = parts[0] if len(parts) == 1 else joined(path, [table.names[place] for place in places], parts)
    labelled = filter(None, (_LABELLED_NUMBER.fullmatch(text[:200]) for _, text in table.preamble))
    return IqFile.of_samples(path, samples, [stated_rate(line[1] + line[3], float(line[2])) for line in labelled])


def _is_header(names: list[str]) -> bool:
    roles = [role_of(name) for name in names]
    return any(set(pair) <= set(roles) for pair in PAIRS) or roles == [None, "phase"]


def _sample_columns(table: TextTable) -> list[int]:
    columns = list(table.numeric)
    named = table.header_line is not None
    if len(columns) > 2 - table.is_complex(columns[-1]) and _starts_with_index(table):
        del columns[0]
    complex_columns = [place for place in columns if table.is_complex(place)]
    if len(columns) == 1 and complex_columns:
        return columns
    if not complex_columns:
        if pair := find_pair(table.names, columns):
            return pair
        if not named and len(columns) == 2 and table.numeric == list(range(len(table.numeric))):
            _require_no_other_form(table)
            if columns[0] > 0 or len(table.lines) <= 8 or not (np.diff(table.column(0)) > 0).all():
                return columns
    raise InputError(
        f"{table.where}: cannot tell which of its {len(table.names)} columns are I and Q. "
        "Name exactly two of them I and Q in a header, or choose them, as --columns 1,2."
    )


def _require_no_other_form(table: TextTable) -> None:
    """Without a header the columns are I, then Q, unless a line above them says otherwise in free text."""
    for number, text in table.preamble:
        roles = [role_of(word) for word in words(text[:9999])]
        swapped = {"I", "Q"} <= set(roles) and roles.index("Q") < roles.index("I")
        if swapped or (set(PAIRS[1]) <= set(roles) and not {"I", "Q"} <= set(roles)):
            raise InputError(
                f"{table.path}, line {number}: {text.strip()[:60]!r} suggests that the columns are not I and Q in "
                "this order. Put a header such as Q,I or Magnitude,Phase (deg) below it, or give --columns."
            )


def _starts_with_index(table: TextTable) -> bool:
    first = table.numeric[0]
    if table.is_complex(first) or (words(table.names[first]) and not names_an_index(table.names[first])):
        return False
    return bool((np.diff(table.column(first)) > 0).all())


def _require_even_steps(table: TextTable) -> None:
    first = table.numeric[0]
    by_name = names_an_index(table.names[first]) and role_of(table.names[first]) is None
    if len(table.lines) < 2 or not (by_name or _starts_with_index(table)):
        return
    index = table.column(first).real
    steps = np.diff(index)
    usual = np.median(steps)
    # A time that is printed with few digits stands still and then jumps.
    uneven = (steps < 0) | (steps > 1.6 * usual if (steps > 0).all() else False)
    if (index == index.round()).all() and usual == 1 and steps.mean() > 0.99:
        uneven = steps != 1
    if uneven.any():
        row = int(uneven.argmax())
        raise InputError(
            f"{table.path}, line {table.lines[row + 1]}: the index jumps from {index[row]:g} to {index[row + 1]:g}, "
            "so samples are missing or out of order. Mend the rows, or remove that column."
        )

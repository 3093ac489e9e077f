"""Numbers as people and spreadsheets write them. 4,904 is read only where the file shows what its comma means."""

import re
from collections.abc import Iterable
from pathlib import Path

from ftnwaft.errors import InputError

BROKEN_VALUE = re.compile(r"\([\d.,]+\)|#N/A|#[A-Z/0]+[!?]|[nN]/?[aA]")  # (5) is an accountant's −5
_AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<group>[.,' \u2019\xa0\u2009\u202f])(?:\d{2,3}(?P=group))*\d{3})"
    r"(?P<rest>(?!(?P=group))[.,]\d*)?"
)
_OTHER_MARK = {".": ",", ",": "."}


def parse_number(cell: str, mark: str | None = None) -> complex | None:
    """The real or complex value of a cell in a file with this decimal ``mark``; None if it is no such number."""
    if "_" in cell or BROKEN_VALUE.fullmatch(cell):
        return None  # Python would read 1_0 as 10
    cell = cell.replace("−", "-").replace("\uff0e", ".")  # the point of full-width digits
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped["group"] != mark:
        cell = grouped["whole"].replace(grouped["group"], "") + (grouped["rest"] or "")
    if mark and _OTHER_MARK[mark] in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        tidy = re.sub(r"\s*([-+])\s*", r"\1", cell).replace("+-", "-")
        try:
            return complex(re.sub(r"(?<=[\d.])\s*\*?[iIJ](?=\)?$)", "j", tidy)) if re.search(r"\d", cell) else None
        except ValueError:
            return None


def decimal_mark(path: Path, cells: Iterable[tuple[int, str]], points_may_group: bool) -> str:
    """The mark of the first number that can be read in one way only. Each cell comes with its line's number."""
    doubtful = None
    for line, cell in cells:
        if ambiguous := _AMBIGUOUS.fullmatch(cell):
            doubtful = doubtful or ((line, cell) if points_may_group or ambiguous[1] == "," else None)
        elif len(marks := [mark for mark in ".," if parse_number(cell, mark) is not None]) == 1:
            return marks[0]
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: {doubtful[1]!r} may hold a thousands separator or a decimal mark. "
            "Save the file with a decimal point and no grouping."
        )
    return "."


def why_not_a_number(cell: str, mark: str) -> str:
    if parse_number(cell, mark) is None and parse_number(cell) is not None:
        return f"{cell[:40]!r} lacks the decimal mark {mark!r} of the numbers above. Use one mark throughout."
    return f"{cell[:40]!r} is not a finite number."

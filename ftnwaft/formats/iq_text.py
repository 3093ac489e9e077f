"""I/Q samples in text, as people, instruments and spreadsheets save it. Nothing ambiguous is guessed."""

import cmath
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from statistics import mode

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import read_text
from ftnwaft.limits import MAX_TEXT_BYTES

Line = tuple[int, list[str]]  # its number in the file, and its cells

_PROBED_LINES = 400
_AXIS_WORDS = ({"i", "re", "real", "inphase"}, {"q", "im", "imag", "imaginary", "quadrature"})
_NOT_IQ_WORDS = {"mag", "magnitude", "amplitude", "abs", "phase", "angle", "db"}
_INDEX_WORDS = {"index", "idx", "n", "k", "i", "sample", "time", "t", "unnamed"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # not a spreadsheet's #DIV/0!
_BROKEN_VALUE = re.compile(r"\([\d.,]+\)|#N/A|#[A-Z/0]+[!?]|[nN]/?[aA]")
_BARE_WHOLE = re.compile(r"[-+]?[1-9]\d+")


def read_iq_text(path: Path) -> Array:
    numbered = enumerate(read_text(path, MAX_TEXT_BYTES).split("\n"), 1)
    texts = [(number, text) for number, text in numbered if text.strip(' \t,;|"\xa0')]
    delimiter = _find_delimiter(path, [text for _, text in texts[:_PROBED_LINES]])
    probe = list(_split(texts[:_PROBED_LINES], delimiter))
    start = next((place for place, (_, cells) in enumerate(probe) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no lines of numbers alone. Remove any column that is text or empty.")
    width = mode(len(cells) for _, cells in reversed(probe[start:]) if _is_data(cells))
    header = _find_header(path, probe[:start], width, delimiter)
    data = [line for line in texts[start:] if not _COMMENT.match(line[1])]
    _require_plain_decimals(path, data, delimiter)
    table = np.fromiter(chain.from_iterable(_values(path, line, width) for line in _split(data, delimiter)), complex)
    return _samples(path, table.reshape(-1, width), header, [number for number, _ in data])


def axis_of(name: str) -> int | None:
    """0 if a column's name says in-phase, 1 if it says quadrature."""
    found = [axis for axis, known in enumerate(_AXIS_WORDS) if known & _words(name)]
    return found[0] if len(found) == 1 else None


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)in[-_ ]?phase", "inphase", name))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def _number(cell: str) -> complex | None:
    if "_" in cell or _BROKEN_VALUE.fullmatch(cell):
        return None  # Python would read 1_0 as 10, and an accountant's negative (5) as 5
    try:
        return float(cell)
    except ValueError:
        tidy = re.sub(r"\s*([-+])\s*", r"\1", cell.replace("−", "-").replace(",", ".")).replace("+-", "-")
        try:
            return complex(re.sub(r"(?<=[\d.])\s*\*?[iIJ](?=\)?$)", "j", tidy)) if re.search(r"\d", cell) else None
        except ValueError:
            return None


def _is_data(cells: list[str]) -> bool:
    return bool(cells) and all(_number(cell) is not None for cell in cells)


def _split(texts: list[tuple[int, str]], delimiter: str) -> Iterator[Line]:
    for number, text in texts:
        if delimiter == " ":
            cells = text.split()
        elif '"' in text:
            cells = next(csv.reader([text[:9999]], delimiter=delimiter or "\x1f", skipinitialspace=True))
        else:
            cells = text.split(delimiter or "\x1f")
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _find_delimiter(path: Path, texts: list[str]) -> str:
    """The one that makes most lines all numbers. "" means one value a line, such as ``1 + 2i``."""

    def score(delimiter: str) -> int:
        lines = [cells for _, cells in _split(list(enumerate(texts)), delimiter) if _is_data(cells)]
        if delimiter:
            return sum(len(cells) > 1 for cells in lines)
        return sum(bool(re.search(r"[ijIJ]\)?$", cells[0])) for cells in lines)

    return max(("", ";", "\t", "|", ",", " "), key=score)


def _find_header(path: Path, preamble: list[Line], width: int, delimiter: str) -> Line | None:
    header = None
    for number, cells in preamble:
        names = cells[1:] if cells[:1] in (["#"], ["%"]) and delimiter == " " else cells
        words = set().union(*map(_words, names))
        commented = bool(cells) and bool(_COMMENT.match(cells[0]))
        numeric = not commented and any(_number(c) is not None or _BROKEN_VALUE.fullmatch(c) for c in cells)
        if len(names) == width and {0, 1} <= set(map(axis_of, names)):
            header = number, names
        elif len(names) == width and width > 1 and all(_words(name) & _NOT_IQ_WORDS for name in names[-2:]):
            raise InputError(f"{path}, line {number}: the columns {names} are not I and Q. Convert them first.")
        elif numeric and (header or number == preamble[-1][0]) and (delimiter != " " or len(words) < 2):
            raise InputError(
                f"{path}, line {number}: {cells} is neither a sample nor a header. Mend it, or put I,Q below it."
            )
        elif len(names) == width and number == preamble[-1][0] and not (header or commented or delimiter == " "):
            header = number, names
    return header


def _require_plain_decimals(path: Path, data: list[tuple[int, str]], delimiter: str) -> None:
    """1,234 may be a thousand and more, or just over one."""
    cells = [(n, cell) for n, line in _split(data[:_PROBED_LINES], delimiter) for cell in line]
    marked = [(number, cell) for number, cell in cells if "," in cell or "." in cell]
    commas = [item for item in marked if "," in item[1]]
    last_two = [cell for _, line in _split(data[:_PROBED_LINES], delimiter) for cell in line[-2:]]
    grouped = (
        marked and all(_GROUPED.fullmatch(cell) for _, cell in marked) and any(map(_BARE_WHOLE.fullmatch, last_two))
    )
    if grouped or (commas and any("." in cell for _, cell in marked)):
        number, cell = (commas or marked)[0]
        raise InputError(
            f"{path}, line {number}: {cell!r} may hold a thousands separator or a decimal mark. "
            "Save the file with one decimal mark and no grouping."
        )


def _values(path: Path, line: Line, width: int) -> Iterable[complex]:
    number, cells = line
    if len(cells) != width:
        raise InputError(f"{path}, line {number} has {len(cells)} values, not {width}: one is missing or extra.")
    for cell in cells:
        value = _number(cell)
        if value is None or not cmath.isfinite(value):
            raise InputError(f"{path}, line {number}: {cell[:40]!r} is not a finite number.")
        yield value


def _samples(path: Path, table: Array, header: Line | None, numbers: list[int]) -> Array:
    names = header[1] if header else [""] * table.shape[1]
    columns = list(range(len(names)))
    is_complex = np.asarray(table.imag.any(0))
    if len(columns) > 2 - is_complex[-1] and _is_index(table[:, 0], names[0], header is not None):
        _require_even_steps(path, table[:, columns.pop(0)].real, numbers)
    if len(columns) == 1 and is_complex[columns[0]]:
        return table[:, columns[0]]
    axes = [axis_of(names[column]) for column in columns]
    if not is_complex.any():
        if axes.count(0) == axes.count(1) == 1:
            return np.asarray(table[:, columns[axes.index(0)]].real + 1j * table[:, columns[axes.index(1)]].real)
        counting = len(table) > 8 and bool((np.diff(table[:, 0].real) > 0).all())
        if header is None and len(columns) == 2 and not (counting and columns[0] == 0):
            return np.asarray(table[:, columns[0]].real + 1j * table[:, columns[1]].real)
    raise InputError(
        f"{path}, line {header[0] if header else numbers[0]}: cannot tell which of its {len(names)} columns are "
        "I and Q. Name exactly two of them I and Q in a header, or give one column such as 1+2i."
    )


def _is_index(column: Array, name: str, has_header: bool) -> bool:
    rising = not column.imag.any() and bool((np.diff(column.real) > 0).all())
    return rising and (not has_header or not _words(name) or bool(_words(name) & _INDEX_WORDS))


def _require_even_steps(path: Path, index: Array, numbers: list[int]) -> None:
    steps = np.diff(index)
    if len(steps) and (gaps := np.flatnonzero(steps > 1.6 * np.median(steps))).size:
        row = int(gaps[0])
        raise InputError(
            f"{path}, line {numbers[row + 1]}: the index jumps from {index[row]:g} to {index[row + 1]:g}, "
            "so samples are missing."
        )

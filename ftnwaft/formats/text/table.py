"""Columns of numbers in text, as people, instruments and spreadsheets save them. Nothing ambiguous is guessed."""

import cmath
import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from statistics import mode

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.files import read_text
from ftnwaft.formats.text.numerals import BROKEN_VALUE, decimal_mark, parse_number, why_not_a_number
from ftnwaft.schema.limits import MAX_CAPTURE_SAMPLES, MAX_TEXT_BYTES

Line = tuple[int, str]  # its number in the file, and its text

_PROBED_LINES = 1000
_LINES_AT_ONCE = 2**15
_DELIMITERS = ("", ";", "\t", "|", ",", " ")  # "" means one value a line, such as 1 + 2i
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")  # not a spreadsheet's #DIV/0!
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:')
_BARE_WHOLE = re.compile(r"[-+]?[1-9]\d+")
_NAME_WITH_UNIT = re.compile(r"""("[^"]*"|\S+)((?:\s*(?:\([^)]*\)|\[[^\]]*\]|/\s*\S+))*)""")


class TextTable:
    """``is_header`` says whether the names over the numeric columns are a header, and not a title.

    Attributes:
        names: Of all columns; empty text where there is no header.
        numeric: The columns that hold numbers. The others, such as remarks, are skipped.
        preamble: The lines above the numbers.
        lines: Each row's line in the file.
    """

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool]) -> None:
        self.path = path
        self._is_header = is_header
        self._text = read_text(path, MAX_TEXT_BYTES)
        if _JSON.match(self._text):
            raise InputError(f"{path} holds JSON, which is not read. Use columns of text such as CSV, .npz or .mat.")
        probe = list(islice(self._lines(), _PROBED_LINES))
        self._delimiter = max(_DELIMITERS, key=lambda delimiter: _score(probe, delimiter))
        rows = [[] if _COMMENT.match(text) else _cells(text, self._delimiter) for _, text in probe]
        filled = [row for row in reversed(rows) if _is_row(row)]
        if not filled:  # a single column
            filled = [row for row in rows if row and len(_numeric(row)) == len(row)]
        if not filled:
            raise InputError(f"{path} holds no lines of numbers.")
        self.numeric = list(mode(map(_numeric, filled)))
        self._width = self.numeric[-1] + 1
        self._cells_a_row = mode(map(len, filled))
        start = self._find_start(probe, rows)
        self.preamble = probe[:start]
        self._first = probe[start][0]
        self.header_line, header = self._find_header(rows[start:])
        self.names = header or [""] * self._cells_a_row
        self._require_few_rows()
        whole = any(_BARE_WHOLE.fullmatch(cell) for row in rows[start:] for cell in row[: self._width][-2:])
        self._mark = decimal_mark(path, self._marked_cells(), points_may_group=whole or self._delimiter == ";")
        self._faults: dict[int, str] = {}
        data = self._data()
        blocks = [self._parse(block) for block in iter(lambda: list(islice(data, _LINES_AT_ONCE)), [])]
        self.lines, self._values = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        self._text = ""

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.header_line or self._first}"

    def column(self, place: int) -> Array:
        """Only a column that is used must be whole."""
        if place not in self.numeric:
            raise InputError(f"{self.where}: column {self.names[place] or place + 1} does not hold numbers.")
        if place in self._faults:
            raise InputError(self._faults[place])
        values = self._values[:, self.numeric.index(place)]
        return values if values.imag.any() else values.real

    def is_sound(self, place: int) -> bool:
        """Whether a numeric column has a number in every row."""
        return place not in self._faults

    def is_complex(self, place: int) -> bool:
        return self._values.dtype.kind == "c" and bool(self._values[:, self.numeric.index(place)].imag.any())

    def _lines(self) -> Iterator[Line]:
        numbered = enumerate((match[0] for match in re.finditer(r"(?m)^.*", self._text)), 1)
        return ((number, text) for number, text in numbered if text.strip(' \t,;|"\xa0'))

    def _data(self) -> Iterator[Line]:
        return (line for line in self._lines() if line[0] >= self._first and not _COMMENT.match(line[1]))

    def _find_start(self, probe: list[Line], rows: list[list[str]]) -> int:
        """The first line of numbers. One with remarks counts only below the header, if there is a header."""
        plain = next((k for k, row in enumerate(rows) if row and None not in map(parse_number, row)), len(rows))
        header = next((k for k in range(plain) if self._names(probe[k][1])), -1)
        fitting = (k for k in range(header + 1, len(rows)) if set(self.numeric) <= set(_numeric(rows[k])))
        start = min(plain, next(fitting, plain))
        if start == len(rows):
            raise InputError(f"{self.path} holds no lines of numbers below its header.")
        return start

    def _names(self, text: str) -> list[str] | None:
        """The names in a line, if it is a header. It is split at a delimiter that it holds, the numbers' own first."""
        text = text[:9999].lstrip("#%/ " if _COMMENT.match(text) else "")
        own = self._delimiter.strip(" ")
        delimited = (_cells(text, delimiter) for delimiter in (*own, *";\t|,"))
        for names in [*islice((cells for cells in delimited if cells[1:]), 1)] or self._spaced_names(text):
            numeric = [names[place] for place in self.numeric] if len(names) >= self._width else names
            if (len(names) > 1 or self._width == 1) and self._is_header(numeric):
                return names
        return None

    def _spaced_names(self, text: str) -> list[list[str]]:
        """A name may hold spaces too, so a split counts only if it gives each column a name."""
        words = [name.strip('"') + unit for name, unit in _NAME_WITH_UNIT.findall(text)]
        splits = [_cells(text, ""), re.split(r"\s{2,}", text.strip()), words]
        if self._delimiter == " " and len(words) % self._width == 0:
            each = max(1, len(words) // self._width)  # words in a name, as in "I Data Q Data"
            splits.append([" ".join(words[k : k + each]) for k in range(0, len(words), each)])
        exact = [names for names in splits if len(names) in (self._width, self._cells_a_row)]
        return exact or [words] * (self._delimiter == " " and len(words) < self._width)

    def _find_header(self, rows: list[list[str]]) -> tuple[int | None, list[str]]:
        line = None
        header: list[str] = []
        for number, text in self.preamble:
            cells = _cells(text, self._delimiter)
            last = number == self.preamble[-1][0]
            commented = _COMMENT.match(text)
            prose = self._delimiter == " " and len(re.findall(r"[A-Za-z]+", text)) > 1
            if header and len(cells) <= len(header) and all(map(_is_unit, cells)):
                units = chain(cells, [""] * len(header))
                header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=False)]
            elif names := self._names(text):
                line = number
                header = names
            elif _numeric(cells) and (header or last) and not (commented or prose):
                raise InputError(
                    f"{self.path}, line {number}: {cells} is neither a row nor a header. Mend it, or add a header."
                )
            elif len(cells) == self._width and last and not (header or commented or self._delimiter == " "):
                line = number
                header = cells
        if header and len(header) < self._width:  # R leaves the name of its row numbers out
            index = np.array([parse_number(row[0]) or 0 for row in rows if row]).real
            if len(header) + 1 < self._width or not (np.diff(index) > 0).all():
                raise InputError(
                    f"{self.path}, line {line} names {len(header)} columns, but the rows have {self._width}. "
                    "Name them all, and put numbers that hold a comma in quotes."
                )
            header = ["", *header]
        return line, header

    def _require_few_rows(self) -> None:
        """Counting takes a fraction of the time of reading."""
        if self._text.count("\n") < MAX_CAPTURE_SAMPLES:
            return
        above = sum(bool(re.search(r"\d", text)) for _, text in self.preamble)
        if (rows := sum(1 for _ in re.finditer(r"\d.*", self._text)) - above) > MAX_CAPTURE_SAMPLES:
            raise InputError(
                f"{self.path} holds {rows:,} samples; the limit is {MAX_CAPTURE_SAMPLES:,}. "
                "Shorten it, or save a recording as .npy or cf32."
            )

    def _marked_cells(self) -> Iterator[tuple[int, str]]:
        for number, text in self._data():
            if "." in text or ("," in text and (self._delimiter != "," or '"' in text)):
                cells = _cells(text, self._delimiter)
                yield from ((number, cells[place]) for place in self.numeric if place < len(cells))

    def _parse(self, block: list[Line]) -> tuple[Array, Array]:
        """NumPy reads plain rows many times faster. Any others are read, or refused, cell by cell."""
        numbers, texts = zip(*block, strict=True)
        if self._delimiter and self._mark == ".":
            try:
                values = np.loadtxt(texts, delimiter=self._delimiter.strip(" ") or None, comments=None, ndmin=2)
                if values.shape[1] == self._width and np.isfinite(values).all():
                    return np.array(numbers), values[:, self.numeric]
            except ValueError:
                pass
        return np.array(numbers), np.array([self._row(*line) for line in block])

    def _row(self, number: int, text: str) -> list[complex]:
        cells = _cells(text, self._delimiter)
        where = f"{self.path}, line {number}"
        # A remark in the last column may hold the delimiter.
        remark = len(self.names) > self._width and not _numeric(cells[self._width : self._width + 1])
        if len(cells) < self._width or (len(cells) > len(self.names) and not remark):
            raise InputError(f"{where} has {len(cells)} values, not {len(self.names)}: one is missing or extra.")
        row = []
        for place in self.numeric:
            value = parse_number(cells[place], self._mark)
            if value is None or not cmath.isfinite(value):
                self._faults.setdefault(place, f"{where}: {why_not_a_number(cells[place], self._mark)}")
                value = 0.0
            row.append(value)
        return row


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [cell.strip('"') for cell in text.split()]
    elif '"' in text:
        cells = next(csv.reader([text[:9999]], delimiter=delimiter or "\x1f", skipinitialspace=True))
    else:
        cells = text.split(delimiter or "\x1f")
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric(cells: list[str]) -> tuple[int, ...]:
    """The places of the cells that are meant as numbers."""
    return tuple(k for k, cell in enumerate(cells) if parse_number(cell) is not None or BROKEN_VALUE.fullmatch(cell))


def _is_row(cells: list[str]) -> bool:
    places = _numeric(cells)
    return len(places) > 1 or any(re.search(r"[ijIJ]\)?$", cells[place]) for place in places)


def _is_unit(cell: str) -> bool:
    return bool(
        re.fullmatch(r"(?i)[(\[]?(|-|%|°|[munµk]?[vwas]|db[a-z]*|deg[a-z]*|rad[a-z]*|[kmg]?hz)(/db)?[)\]]?", cell)
    )


def _score(probe: list[Line], delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter makes all numbers, and how many it makes rows with remarks."""
    rows = [cells for _, text in probe if _is_row(cells := _cells(text, delimiter))]
    return sum(len(_numeric(cells)) == len(cells) for cells in rows), len(rows)

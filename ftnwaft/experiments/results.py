"""What the commands return when they are called as functions."""

import base64
import html
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftnwaft.formats.stored.results import Row, unusual_depth


@dataclass(frozen=True, repr=False)
class Results:
    """What a run found. It prints as a table, and a notebook shows its plot too.

    Args:
        rows: A dictionary for each row of the run's CSV file.
        folder: Where the run wrote its files.
        text: The main columns, as they are printed.
        plot: The run's main picture, a PNG file.
        checkpoint: Of a training, its `best.ckpt`.
    """

    rows: list[Row]
    folder: Path
    text: str
    plot: Path | None = None
    checkpoint: Path | None = None

    def to_pandas(self) -> Any:
        """The rows as a ``pandas.DataFrame``."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas. The rows are also in .rows.") from None
        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        table = f"<pre>{html.escape(self.text)}</pre>"
        if self.plot is None or not self.plot.is_file():
            return table
        picture = base64.b64encode(self.plot.read_bytes()).decode()
        return f'{table}<img src="data:image/png;base64,{picture}" style="max-height: 420px">'


def evaluation_table(rows: Sequence[Row]) -> str:
    columns = {
        "case": [row["case"] for row in rows],
        "SNR": [f"{row['snr_db']:g}" for row in rows],
        "receiver": [", ".join(filter(None, [row["receiver"], unusual_depth(row)])) for row in rows],
        "frames": [str(row["frames"]) for row in rows],
        "BER (95% interval)": [_rate(row, "ber") for row in rows],
    }
    if any(row.get("code_rate", 1) < 1 for row in rows):
        columns["BLER"] = [_rate(row, "bler") for row in rows]
        columns["goodput"] = [f"{row['goodput']:.3f}" for row in rows]
    shown = [[name, *cells] for name, cells in columns.items() if any(cells)]
    return "\n".join(aligned(list(zip(*shown, strict=True))))


def aligned(lines: Sequence[Sequence[str]]) -> Iterator[str]:
    """Headings, and then rows. A column of plain numbers stands to the right."""
    columns = list(zip(*lines, strict=True))
    padded = [
        [(str.rjust if all(map(_is_number, column[1:])) else str.ljust)(cell, max(map(len, column))) for cell in column]
        for column in columns
    ]
    return ("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _is_number(cell: str) -> bool:
    return not cell.strip("0123456789.-* ")


def _rate(row: Row, name: str) -> str:
    if math.isnan(row[name]):
        return f"no errors (below {row[f'{name}_high']:.1e})"
    return f"{row[name]:.2e} ({row[f'{name}_low']:.1e} to {row[f'{name}_high']:.1e})"

"""A comparison as text."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, groupby

from ftnwaft.experiments.results import aligned
from ftnwaft.formats.stored.results import Row

_HEADINGS = ("", "system", "goodput", "ratio", "receiver", "QAM", "rate", "clip", "PAPR", "OBO", "ACLR", "EVM", "ms")


def finished_line(row: Row) -> str:
    found = "cannot meet the limits" if math.isnan(row["goodput"]) else f"{row['goodput']:.2f} bit/s/Hz"
    return f"{row['system']} at {row['snr_db']:g} dB: {found}"


def comparison_table(rows: Sequence[Row]) -> str:
    """Of rows in the order of their SNR and rank."""
    parts = []
    for snr_db, group in groupby(rows, lambda row: row["snr_db"]):
        rivals = list(group)
        parts.append("\n".join([f"SNR {snr_db:g} dB", *_ranked(rivals), *_ties(rivals)]))
    key = [
        f"Goodput in bit/s/Hz, and its paired ratio to {rows[0]['reference']}, with 95% intervals.",
        "Clipping level, PAPR (1 frame in 100), output back-off and ACLR in dB.",
        "EVM in percent; * is above evm_limit, or without one 3GPP's. ms is the time to detect and decode a frame.",
    ]
    return "\n\n".join([*parts, "\n".join([*key, *_notes(rows)])])


def _ranked(rows: Sequence[Row]) -> Iterator[str]:
    if measured := [_cells(row) for row in rows if not math.isnan(row["goodput"])]:
        yield from aligned([_HEADINGS, *measured])
    for row in rows:
        if math.isnan(row["goodput"]):
            yield f"-  {row['system']} cannot meet the limits: {row['note']}"


def _cells(row: Row) -> tuple[str, ...]:
    unlawful = row["equalised_evm_percent"] > row["evm_limit_percent"]
    return (
        str(row["rank"]),
        row["system"],
        _interval(row, "goodput"),
        "1" if row["system"] == row["reference"] else _interval(row, "ratio"),
        row["receiver"],
        str(row["qam"]),
        f"{row['code_rate']:.2f}",
        *(_decibels(row[name]) for name in ("level_db", "papr_db", "obo_db", "adjacent_aclr_db")),
        f"{row['equalised_evm_percent']:.1f}{'*' if unlawful else ' '}",
        f"{row['detection_ms']:.1f}",
    )


def _interval(row: Row, name: str) -> str:
    return "-" if math.isnan(row[name]) else f"{row[name]:.2f} ({row[f'{name}_low']:.2f}-{row[f'{name}_high']:.2f})"


def _decibels(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.1f}"


def _ties(rows: Sequence[Row]) -> Iterator[str]:
    pairs = [
        f"{a['rank']} and {b['rank']}" for a, b in combinations(rows, 2) if b["system"] in a["tied_with"].split("; ")
    ]
    if pairs:
        yield f"No significant difference between ranks {', '.join(pairs)}."


def _notes(rows: Sequence[Row]) -> Iterator[str]:
    if noted := [row["system"] for row in rows if row["note"] and not math.isnan(row["goodput"])]:
        yield f"The column note of comparison.csv has warnings for {', '.join(dict.fromkeys(noted))}."

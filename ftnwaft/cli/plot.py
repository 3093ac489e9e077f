"""Redraw saved results, or overlay several, without simulating.

ftnwaft plot runs/a runs/b --label "IBO 4 dB" --label "IBO 0 dB" out=runs/both
ftnwaft plot runs/sweep
"""

import argparse
from pathlib import Path

from ftnwaft.errors import InputError
from ftnwaft.experiments.launch.folders import new_folder
from ftnwaft.experiments.runs.sweep_results import is_sweep, sweep_rows
from ftnwaft.formats.files import require_unused_folder
from ftnwaft.formats.stored.results import Row, read_table, write_table

_LAYOUTS = (
    ("receiver", "snr_db", "ber", "ber_low", "ber_high"),
    ("papr_db", "ccdf", "ccdf_low", "ccdf_high"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="RESULTS", help="a run, a sweep or a CSV; also out=DIR")
    parser.add_argument("--label", action="append", metavar="TEXT", help="a name for each result, in order")
    parser.add_argument("--receiver", action="append", metavar="NAME", help="draw this receiver; may repeat")
    parser.add_argument("--x", metavar="COLUMN", help="the horizontal axis (default: the SNR, or the sweep)")


def run(options: argparse.Namespace) -> None:
    outs = [word.removeprefix("out=") for word in options.results if word.startswith("out=")]
    paths = [Path(word) for word in options.results if not word.startswith("out=")]
    labels = options.label or ([str(path) for path in paths] if len(paths) > 1 else [""])
    if len(set(labels)) != len(paths) or len(labels) != len(paths):
        raise InputError(f"There are {len(paths)} results: name one or more, each with a --label of its own.")
    folder = require_unused_folder(Path(outs[-1]).expanduser() if outs else new_folder("plot"))
    rows = [row for path, label in zip(paths, labels, strict=True) for row in _read(path, label)]
    if len({"ccdf" in row for row in rows}) > 1:
        raise InputError("PAPR and BER results cannot share a plot.")
    if options.receiver:
        present = list(dict.fromkeys(row.get("receiver", "") for row in rows))
        if missing := set(options.receiver) - set(present):
            raise InputError(f"--receiver {missing.pop()} is not in the results, which hold {', '.join(present)}.")
        rows = [row for row in rows if row["receiver"] in options.receiver]

    from ftnwaft.plots.curves import plot_results

    figures = plot_results(rows, folder, options.x)
    write_table(folder / "results.csv", rows)
    print(f"Wrote {', '.join(f'{name}.png' for name in figures)}, PDFs and results.csv to {folder}")


def _read(path: Path, label: str) -> list[Row]:
    if is_sweep(path):
        return sweep_rows(path, label, _read)
    rows = read_table(path / "results.csv" if path.is_dir() else path, *_LAYOUTS)
    for number, row in enumerate(rows, 1):
        rate = "ccdf" if "ccdf" in row else "ber"
        if not 0 <= row[f"{rate}_low"] <= row[f"{rate}_high"] or row[rate] > row[f"{rate}_high"] or row[rate] < 0:
            raise InputError(f"{path}, row {number}: {rate} must lie between {rate}_low and {rate}_high.")
    # The rows of an overlay have names of their own already.
    return [row | {"run": ", ".join(filter(None, [label, row.get("run")]))} for row in rows] if label else rows

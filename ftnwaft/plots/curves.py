"""Curves from result tables."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ftnwaft.errors import InputError
from ftnwaft.formats.stored.results import Row, unusual_depth
from ftnwaft.plots.style import COLOURS, LINES, MARKERS, line_style, literal, saved_figure

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_RATES = {"ber": "BER", "bler": "BLER", "ccdf": "CCDF"}
_AXES = _RATES | {
    "throughput": "Effective throughput (bit/s/Hz)",
    "goodput": "Goodput (bit/s/Hz)",
    "code_rate": "Code rate",
    "papr_db": "PAPR (dB)",
    "ibo_db": "IBO (dB)",
    "reference_ibo_db": "Reference IBO (dB)",
    "alpha": "WAFT order α",
    "xi": "Compression ξ",
    "qam": "QAM order",
    "n": "Frame length N",
}
_SNR_AXES = {
    "saturation": "SNR (dB)",
    "received": "Received SNR (dB)",
    "ebn0": "Eb/N0 (dB)",
    "density": "SNR in the Nyquist band (dB)",
    "band": "SNR in the occupied band (dB)",
}
_SETTINGS = {
    "alpha": "α = {}",
    "xi": "ξ = {}",
    "qam": "{}-QAM",
    "ibo_db": "IBO {} dB",
    "n": "N = {}",
    "code_rate": "rate {}",
}
_RECEIVERS = {
    "mmse": ("MMSE", 0),
    "mp": ("MP", 1),
    "pa_ic_mlmp": ("PA-IC-MLMP", 2),
    "ep": ("EP", 3),
    "genie": ("Genie bound", 4),
    "learned": ("Learned", 5),
}


def plot_results(rows: Sequence[Row], folder: Path, x: str | None = None) -> list[str]:
    """Draw what the rows hold, and return the names of the figures."""
    if "ccdf" in rows[0]:
        plot_curves(rows, "papr_db", "ccdf", folder / "papr")
        return ["papr"]
    coded = any(row.get("code_rate", 1) < 1 for row in rows)
    wanted = ("ber", "throughput", *(("bler", "goodput") if coded else ()))
    names = [name for name in wanted if all(f"{name}_high" in row for row in rows)]
    for name in names:
        plot_curves(rows, x or _default_x(rows), name, folder / name)
    if "goodput" in names and len(best := best_goodput(rows)) < len(rows):
        plot_curves(best, "snr_db", "goodput", folder / "best_goodput")
        names.append("best_goodput")
    return names


def best_goodput(rows: Sequence[Row]) -> list[Row]:
    """For each curve and SNR, the row whose QAM order and code rate deliver most."""
    best: dict[tuple[object, ...], Row] = {}
    for row in rows:
        case = " ".join(f"{name}={value}" for name, value in _case(row) if name not in ("qam", "code_rate"))
        key = (row["receiver"], row.get("run"), case, row["snr_db"], _algorithms(row))
        if key not in best or row["goodput"] > best[key]["goodput"]:
            best[key] = row | {"case": case}
    return list(best.values())


def plot_curves(rows: Sequence[Row], x: str, y: str, stem: Path) -> None:
    """Colour and marker tell the receiver; the line style tells the link or the run."""
    if not all(isinstance(row.get(x), int | float) and math.isfinite(row[x]) for row in rows):
        raise InputError(f"Cannot plot against {x}: not every row has a number in that column.")
    curves: dict[tuple[str, str], list[Row]] = defaultdict(list)
    by_snr = _needs_a_curve_for_each_snr(rows, x)
    newest = max(map(_algorithms, rows))
    depths: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        depths[row.get("receiver", "")].add(unusual_depth(row))
    for row in rows:
        receiver = row.get("receiver", "")
        own_depth = unusual_depth(row) if len(depths[receiver]) > 1 and x != "layers" else ""
        release = "" if _algorithms(row) == newest else f"algorithms {_algorithms(row)}"
        curves[receiver, _listed(_variant(row, x, by_snr), own_depth, release)].append(row)
    receivers, variants = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
    looks = _receiver_looks(receivers)
    lines: dict[str, dict[str, Any]] = {variant: {"linestyle": line_style(i)} for i, variant in enumerate(variants)}
    if receivers == [""]:
        lines = {v: lines[v] | {"color": COLOURS[i % len(COLOURS)]} for i, v in enumerate(variants)}
    grey: dict[str, Any] = {"color": "0.3"}
    names = {r: _listed(_RECEIVERS.get(r, (r,))[0], *(depths[r] if len(depths[r]) == 1 else ())) for r in receivers}
    legend = [Line2D([], [], label=literal(names[r]), **looks[r]) for r in receivers if r]
    legend += [Line2D([], [], label=literal(v), **(grey | lines[v])) for v in variants if v]
    if y in _RATES and any(_is_bound(row, y) for row in rows):
        legend.append(Line2D([], [], color="0.3", linestyle="", marker="v", label="No errors: bound"))
    per_line = min(3, max(1, 40 // (max((len(str(e.get_label())) for e in legend), default=0) + 3)))
    handle_length = 2.4 if len(variants) <= len(LINES) else 6  # long enough to count the dots
    per_line = per_line if len(variants) <= len(LINES) else min(per_line, 2)
    with saved_figure(stem, height=2.7 + 0.15 * math.ceil(len(legend) / per_line)) as figure:
        axes = figure.subplots()
        for (receiver, variant), curve in curves.items():
            _draw(axes, sorted(curve, key=lambda row: row[x]), x, y, looks[receiver] | lines[variant])
        axes.set(xlabel=_x_label(rows, x), ylabel=_AXES[y])
        if y in _RATES:
            _logarithmic(axes, rows, y)
        if legend:
            figure.legend(handles=legend, loc="outside lower center", ncols=per_line, handlelength=handle_length)


def _draw(axes: Axes, curve: list[Row], x: str, y: str, look: dict[str, Any]) -> None:
    xs, low, high = ([row[name] for row in curve] for name in (x, f"{y}_low", f"{y}_high"))
    axes.plot(xs, [math.nan if _is_bound(row, y) else row[y] for row in curve], **look)
    if y == "ccdf":
        axes.fill_between(xs, low, high, color=look["color"], alpha=0.25, linewidth=0)
        return
    for row in curve:
        if _is_bound(row, y):
            axes.plot(row[x], row[f"{y}_high"], marker="v", color=look["color"])
        else:
            limits = [row[f"{y}_low"], row[f"{y}_high"]]
            axes.plot([row[x]] * 2, limits, color=look["color"], linewidth=0.6, marker="_", markersize=3)


def _algorithms(row: Row) -> int:
    """Results of different releases never share a curve."""
    number = row.get("algorithms")
    return number if isinstance(number, int) else 1


def _is_bound(row: Row, y: str) -> bool:
    return y in _RATES and not row[y] > 0


def _logarithmic(axes: Axes, rows: Sequence[Row], y: str) -> None:
    shown = [row[f"{y}_high"] if _is_bound(row, y) else row[y] for row in rows]
    axes.set_yscale("log")
    low = max(min(shown) / 3, 1e-15)
    high = min(1.3, 2 * max(row[f"{y}_high"] for row in rows)) + 1e-14
    axes.set_ylim(low, high)
    # Plain text: typesetting the labels as mathematics takes longer than a short evaluation.
    axes.yaxis.set_major_formatter(lambda value, _: "10" + f"{math.log10(value):.0f}".translate(_SUPERSCRIPTS))
    axes.yaxis.set_minor_formatter(
        lambda value, _: f"{value:.0e}".replace("e-0", "e-") * (high < 100 * low and f"{value:.0e}"[0] in "25")
    )


def _receiver_looks(receivers: list[str]) -> dict[str, dict[str, Any]]:
    taken = {_RECEIVERS[name][1] for name in receivers if name in _RECEIVERS}
    free = [place for place in range(len(COLOURS) + len(receivers)) if place not in taken]
    looks: dict[str, dict[str, Any]] = {"": {}}
    for name in filter(None, receivers):
        place = (_RECEIVERS[name][1] if name in _RECEIVERS else free.pop(0)) % len(COLOURS)
        looks[name] = {"color": COLOURS[place], "marker": MARKERS[place], "markerfacecolor": "white"}
    return looks


def _default_x(rows: Sequence[Row]) -> str:
    """The SNR, unless there is only one and a link setting was swept."""
    swept = [name for name, _ in _case(rows[0])]
    if len({row["snr_db"] for row in rows}) > 1 or not swept:
        return "snr_db"
    if swept[-1] == "ibo_db" and any(row.get("reference_ibo_db", row["ibo_db"]) != row["ibo_db"] for row in rows):
        return "reference_ibo_db"
    return swept[-1] if all(isinstance(row.get(swept[-1]), int | float) for row in rows) else "snr_db"


def _case(row: Row) -> list[tuple[str, str]]:
    return [part.partition("=")[::2] for part in row.get("case", "").split()]


def _needs_a_curve_for_each_snr(rows: Sequence[Row], x: str) -> bool:
    if x == "snr_db" or len({row.get("snr_db") for row in rows}) == 1:
        return False
    is_setting = x.removeprefix("reference_") in {*_SETTINGS, *(name for row in rows for name, _ in _case(row))}
    return is_setting or len({(row[x], row["snr_db"]) for row in rows}) > len({row[x] for row in rows})


def _variant(row: Row, x: str, by_snr: bool) -> str:
    along = x.removeprefix("reference_")
    parts = [_SETTINGS.get(name, name + " = {}").replace("{}", v) for name, v in _case(row) if name != along]
    return _listed(row.get("run", ""), *parts, f"{row['snr_db']:g} dB" if by_snr else "")


def _listed(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _x_label(rows: Sequence[Row], x: str) -> str:
    references = {row.get("snr_reference", "saturation") for row in rows}
    if x != "snr_db":
        return literal(_AXES.get(x, x))
    return _SNR_AXES.get(references.pop(), "SNR (dB)") if len(references) == 1 else "SNR (dB), mixed references"

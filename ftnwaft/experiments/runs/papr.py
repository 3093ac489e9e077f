"""The PAPR figure."""

from pathlib import Path

from ftnwaft.evaluation.papr import measure_papr
from ftnwaft.evaluation.report import case_label, columns
from ftnwaft.experiments.runs.points import link_cases
from ftnwaft.experiments.settings.tree import Metrics, Settings, as_yaml
from ftnwaft.factory import build_link
from ftnwaft.formats.files import write_text
from ftnwaft.formats.stored.results import Row, write_table
from ftnwaft.plots.curves import plot_results


def run(settings: Settings, folder: Path) -> Metrics:
    """Returns each case's PAPR in dB at CCDF 1e-3."""
    curves: list[Row] = []
    levels: list[Row] = []
    for case, _ in link_cases(settings):
        papr = measure_papr(build_link(settings, **case), settings["papr_frames"], settings["seed"])
        about = {"case": case_label(case), "frames": papr.frames}
        first, last = (round(10 * papr.level(share).value) for share in (0.999, 10 / papr.frames))
        points = [(tenths / 10, papr.ccdf(tenths / 10)) for tenths in range(first, last + 1)]
        curves += [about | {"papr_db": db} | columns("ccdf", ccdf) for db, ccdf in points if ccdf.value > 0]
        level = papr.level(1e-3)
        levels.append(about | {"ccdf": 1e-3} | columns("papr_db", level))
        print(f"PAPR at CCDF 1e-3: {level.value:.2f} dB ({level.low:.2f} … {level.high:.2f}) {about['case']}")
    write_text(folder / "config.yaml", as_yaml(settings))
    write_table(folder / "results.csv", curves)
    write_table(folder / "levels.csv", levels)
    plot_results(curves, folder)
    print(f"Wrote results.csv, papr.png and more to {folder}")
    return {f"papr_db/{row['case']}": row["papr_db"] for row in levels}

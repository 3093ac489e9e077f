"""The transmit side against the back-off."""

import math
import warnings
from pathlib import Path

from ftnwaft.evaluation.emissions import measure_emissions, signals_by_stage
from ftnwaft.evaluation.papr import measure_papr
from ftnwaft.evaluation.report import case_label, columns
from ftnwaft.experiments.settings.tree import Metrics, Settings, as_yaml
from ftnwaft.factory import build_link
from ftnwaft.formats.files import write_text
from ftnwaft.formats.stored.results import Row, write_table
from ftnwaft.link.stages.spectrum import oversampling_for_neighbours
from ftnwaft.plots.amplifier import plot_transmitter
from ftnwaft.plots.stages import plot_stages

_WIDTHS = (9, 9, 9, 10, 15, 17, 16)


def run(settings: Settings, folder: Path) -> Metrics:
    """Returns each case's PAPR in dB at CCDF 1e-3."""
    links = {
        case_label(case): [build_link(settings, **case | {"ibo_db": ibo}) for ibo in sorted(settings["ibo_db"])]
        for case in settings["cases"] or [{}]
    }
    rows: list[Row] = []
    waveforms = {}
    for label, at_each_ibo in links.items():
        papr = measure_papr(at_each_ibo[0], settings["papr_frames"], settings["seed"])
        waveforms[label] = (papr, at_each_ibo)
        level = papr.level(1e-3)
        print(f"PAPR at CCDF 1e-3: {level.value:.2f} dB ({level.low:.2f} … {level.high:.2f}) {label}")
        print("  IBO dB   ACLR dB     EVM %    OBO dB  class B %  beyond range %  adjacent ACLR dB  equalised EVM %")
        for link in at_each_ibo:
            emissions = measure_emissions(link)
            rows.append({"case": label, "ibo_db": link.ibo_db} | emissions._asdict() | columns("papr_db", level))
            cells = (f"{value:{width}.2f}" for value, width in zip(emissions._asdict().values(), _WIDTHS, strict=True))
            print(f"{link.ibo_db:8g}", *(cell.replace("nan", "  -") for cell in cells))
        if math.isnan(emissions.adjacent_aclr_db):
            least = oversampling_for_neighbours(link.pulses)
            warnings.warn(
                f"The adjacent ACLR needs link.oversampling={least} or more, to show the neighbouring channel.",
                stacklevel=1,
            )
    write_text(folder / "config.yaml", as_yaml(settings))
    write_table(folder / "report.csv", rows)
    plot_transmitter(waveforms, rows, folder / "report")
    first_case = next(iter(links.values()))
    shown = min(first_case, key=lambda link: abs(link.ibo_db - settings["link"]["ibo_db"]))
    plot_stages(shown, signals_by_stage(shown), folder / "stages")
    print(f"Wrote report.csv, report.png, stages.png and more to {folder}")
    return {f"papr_db/{row['case']}": row["papr_db"] for row in rows}

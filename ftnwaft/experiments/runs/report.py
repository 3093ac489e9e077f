"""The transmit side against the back-off."""

from pathlib import Path

from ftnwaft.evaluation.emissions import measure_emissions
from ftnwaft.evaluation.papr import measure_papr
from ftnwaft.evaluation.report import case_label, columns
from ftnwaft.experiments.settings.tree import Metrics, Settings, as_yaml
from ftnwaft.factory import build_link
from ftnwaft.formats.files import write_text
from ftnwaft.formats.stored.results import Row, write_table
from ftnwaft.plots.amplifier import plot_transmitter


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
        print("  IBO dB   ACLR dB     EVM %    OBO dB  class B %  beyond range %")
        for link in at_each_ibo:
            emissions = measure_emissions(link)
            rows.append({"case": label, "ibo_db": link.ibo_db} | emissions._asdict() | columns("papr_db", level))
            print(f"{link.ibo_db:8g}", *(f"{value:9.2f}".replace("nan", "  -") for value in emissions))
    write_text(folder / "config.yaml", as_yaml(settings))
    write_table(folder / "report.csv", rows)
    plot_transmitter(waveforms, rows, folder / "report")
    print(f"Wrote report.csv, report.png and more to {folder}")
    return {f"papr_db/{row['case']}": row["papr_db"] for row in rows}

"""Report the transmit side: PAPR, spectrum, ACLR, EVM, output back-off and efficiency against the back-off.

  ftnwaft report
  ftnwaft report amplifier=saleh ibo_db=[2,6,10] cases=[{alpha:1,xi:1},{alpha:0.6,xi:0.6}]

It writes report.csv, report.png and report.pdf. --cfg lists every setting.
"""

import argparse
from pathlib import Path

from ftnwaft.cli.overrides import Overrides, add_setting_arguments, new_folder
from ftnwaft.cli.settings import Composer, Settings, as_yaml
from ftnwaft.cli.validation import validate
from ftnwaft.formats.files import require_unused_folder, write_text
from ftnwaft.formats.tables import Row, write_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_setting_arguments(parser)


def run(options: argparse.Namespace) -> None:
    overrides = Overrides.parse(options.overrides, options.config)
    settings = validate(Composer("report", options.config_dir).compose(overrides))
    if "link.ibo_db" in overrides.keys and "ibo_db" not in overrides.keys:
        settings["ibo_db"] = [settings["link"]["ibo_db"]]
    if options.cfg:
        print(as_yaml(settings), end="")
    else:
        _report(settings, require_unused_folder(overrides.out or new_folder("report")))


def _report(settings: Settings, folder: Path) -> None:
    from ftnwaft.evaluation.amplifier_plots import plot_transmitter
    from ftnwaft.evaluation.emissions import measure_emissions
    from ftnwaft.evaluation.papr import measure_papr
    from ftnwaft.evaluation.report import case_label, columns
    from ftnwaft.factory import build_link

    links = {
        case_label(case): [build_link(settings, **case | {"ibo_db": ibo}) for ibo in sorted(settings["ibo_db"])]
        for case in settings["cases"] or [{}]
    }
    rows: list[Row] = []
    waveforms = {}
    for label, at_each_ibo in links.items():
        papr = measure_papr(at_each_ibo[0], settings["papr_frames"], settings["seed"])
        waveforms[label], level = (papr, at_each_ibo), papr.level(1e-3)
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

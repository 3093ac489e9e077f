"""The process of one part: python -m benchmarks.gpu.part NAME DEVICE ROWS

A part is a function of the device that yields its jobs by name. A job returns a row, with ``passed`` if it is a check.
"""

import json
import sys
import time
import traceback
from pathlib import Path

from benchmarks.gpu import command_checks, link_checks, timings
from ftnwaft.experiments.runs.runtime import prepare_torch


def main(name: str, device: str, rows: str) -> None:
    prepare_torch()
    (part,) = (getattr(module, name) for module in (command_checks, link_checks, timings) if hasattr(module, name))
    for job_name, job in part(device):
        print(f"--- {job_name}")
        start = time.perf_counter()
        try:
            row = job()
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            row = {"passed": False, "error": f"{type(error).__name__}: {error}"}
        print(row, f"in {time.perf_counter() - start:.1f} s")
        with Path(rows).open("a", encoding="utf-8") as file:
            print(json.dumps({"name": job_name, **row}), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])

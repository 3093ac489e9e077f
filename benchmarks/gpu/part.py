"""The process of one part: python -m benchmarks.gpu.part NAME DEVICE ROWS

A part is a function of the device that yields its jobs by name. A job returns a row, with ``passed`` if it is a check.
"""

import json
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks.gpu.jobs import tried
from ftnwaft.experiments.runs.runtime import prepare_torch


def main(name: str, device: str, rows: str) -> None:
    prepare_torch()
    # In turn, since the last one imports Sionna, which takes seconds.
    modules = (import_module(f"benchmarks.gpu.{one}") for one in ("link_checks", "command_checks", "timings"))
    part = next(getattr(module, name) for module in modules if hasattr(module, name))
    for job_name, job in part(device):
        print(f"--- {job_name}")
        start = time.perf_counter()
        row = tried(job)
        print(row, f"in {time.perf_counter() - start:.1f} s")
        with Path(rows).open("a", encoding="utf-8") as file:
            print(json.dumps({"name": job_name, **row}), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Runs every benchmark at a tiny size, to show that its command still works: python -m benchmarks"""

import os
import pkgutil
import runpy
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

os.environ["FTNWAFT_TINY"] = "1"
FOLDER = Path(__file__).resolve().parent
HELPERS = {"__main__", "common", "peer", "random_links"}
ARGUMENTS = {"gpu": ["gpu", "--device=cpu"]}
sys.path.insert(0, str(FOLDER.parent))

with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
    from ftnwaft.cli import main as command

    for name in sorted({module.name for module in pkgutil.iter_modules([str(FOLDER)])} - HELPERS):
        start = time.perf_counter()
        sys.argv[1:] = ARGUMENTS.get(name, [])
        runpy.run_module(f"benchmarks.{name}", run_name="__main__")
        print(f"benchmarks.{name} ran in {time.perf_counter() - start:.0f} s", flush=True)
    tiny = ["link.n=64", "stop.min_frames=1", "stop.max_frames=1", "fused=false"]
    for config in sorted(FOLDER.glob("*.yaml")):
        checkpoint = ["--checkpoint=pa_ic_mlmp_wide"] * config.stem.startswith("no_floor")
        command(["evaluate", f"--config={config}", *checkpoint, *tiny, f"out={config.stem}"])

"""Holds a GPU against the CPU, and times both: python -m benchmarks.gpu OUT [PART …]

It writes OUT/gpu.json and OUT/gpu.log, and exits with 1 if anything failed. Each part has a process of its own, so a
fault of the GPU ends only that part. The checks run side by side, and then each timing alone.
"""

import argparse
import json
import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from ftnwaft.experiments.settings.tree import flatten

CHECKS = (
    *("cpu_kernels", "compiling"),  # these only fill caches for the timings
    *("estimated", "training", "other_trainings", "known", "coded", "comparison", "resuming", "files", "memory"),
)
TIMINGS = ("steps", "receivers", "peers", "compiled", "commands")
ROOT = Path(__file__).resolve().parents[2]
_SECONDS = 460  # for all parts
_CHECKING_SHARE = 0.45


def main() -> None:
    parser = argparse.ArgumentParser("benchmarks.gpu", description=__doc__)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("parts", nargs="*", help=f"any of: {' '.join(CHECKS + TIMINGS)}")
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu is a tiny trial of this command")
    options = parser.parse_intermixed_args()
    if unknown := set(options.parts) - {*CHECKS, *TIMINGS}:
        parser.error(f"There is no part {min(unknown)}: use any of {', '.join(CHECKS + TIMINGS)}.")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.exit(2, "Torch finds no CUDA GPU. --device cpu only tries this command itself.\n")
    if (options.out / "gpu.json").exists():
        parser.exit(2, f"{options.out} holds an earlier run: name another folder.\n")
    run = Run(options.out, options.device)
    checks, timings = ([one for one in parts if one in (options.parts or parts)] for parts in (CHECKS, TIMINGS))
    at_once = max(1, min(len(checks), torch.get_num_threads()))
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // at_once))}
    with ThreadPoolExecutor(at_once) as pool:
        started = [pool.submit(run.part, part, _CHECKING_SHARE if timings else 1, threads) for part in checks]
        for finished in as_completed(started):
            run.record(*finished.result())
    for part in timings:
        run.record(*run.part(part, 1, {}))
    failed = [f"{part}: {row['name']}" for part, rows in run.rows.items() for row in rows if _has_failed(row)]
    for name in failed:
        print("FAILED", name)
    print(f"\n{len(failed)} failed. See gpu.json and gpu.log in {run.out}")
    if failed:
        sys.exit(1)


def _has_failed(row: dict[str, Any]) -> bool:
    return any(key.endswith("passed") and not value for key, value in flatten(row).items())


class Run:
    def __init__(self, out: Path, device: str) -> None:
        self.out = out
        self.device = device
        self.start = time.monotonic()
        self.rows: dict[str, list[dict[str, Any]]] = {}
        self.seconds: dict[str, float] = {}
        self.machine = {
            "device": torch.cuda.get_device_name() if device == "cuda" else "cpu",
            "processor": platform.machine(),
            "threads": torch.get_num_threads(),
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "lightning", "numba", "sionna-no-rt")},
        }
        out.mkdir(parents=True, exist_ok=True)
        print(*(f"{name} {value}" for name, value in self.machine.items()), sep=", ", flush=True)

    def part(self, name: str, share: float, variables: dict[str, str]) -> tuple[str, list[dict[str, Any]], str]:
        """Its rows and its log. It is stopped once this ``share`` of the time has passed."""
        start = time.monotonic()
        environment = os.environ | variables | {"PYTHONUNBUFFERED": "1"}
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        if self.device == "cpu":
            environment["FTNWAFT_TINY"] = "1"
        with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+", encoding="utf-8") as log:
            rows_file = Path(folder, "rows")
            rows_file.touch()
            command = [sys.executable, "-m", "benchmarks.gpu.part", name, self.device, str(rows_file)]
            process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, process_group=0)
            try:
                code = process.wait(max(0, self.start + share * _SECONDS - start) if self.device == "cuda" else None)
                ending = f"It exited with {code}." if code else ""
            except subprocess.TimeoutExpired:
                ending = "Its time ran out."
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            rows = [json.loads(line) for line in rows_file.read_text("utf-8").splitlines()]
            self.seconds[name] = round(time.monotonic() - start, 1)
            log.seek(0)
            return name, rows + [{"name": "its end", "passed": False, "error": ending}] * bool(ending), log.read()

    def record(self, name: str, rows: list[dict[str, Any]], log: str) -> None:
        self.rows[name] = rows
        report = {"machine": self.machine, "seconds": self.seconds, "parts": self.rows}
        (self.out / "gpu.json").write_text(json.dumps(report, indent=1) + "\n", "utf-8")
        with (self.out / "gpu.log").open("a", encoding="utf-8") as file:
            file.write(f"\n===== {name}\n{log}")
        print(f"\n{name}, {self.seconds[name]:.0f} s", flush=True)
        for row in rows if name in TIMINGS else ():
            print(" ", ", ".join(f"{key} {value}" for key, value in flatten(row).items() if ".operations." not in key))
        if checked := [row["passed"] for row in rows if "passed" in row]:
            print(f"  {sum(checked)} of {len(checked)} checks passed", flush=True)


if __name__ == "__main__":
    main()

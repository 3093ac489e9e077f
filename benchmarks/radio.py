"""What `ftnwaft receive` tolerates, on the tests' two-path channel: python -m benchmarks.radio"""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np

from ftnwaft.cli import main as command
from tests.air import over_the_air, record_16_bit

CASES = [{}, *({"clock_ppm": ppm} for ppm in (200, -200, 400, 800)), {"offset": -0.029}, {"snr_db": 3}, {"snr_db": 0}]


def main(folder: Path) -> None:
    payload = np.random.default_rng(0).bytes(5000)
    (folder / "file").write_bytes(payload)
    command(["transmit", str(folder / "file"), "--output", str(folder / "burst.cf32")])
    for number, case in enumerate(CASES):
        recording = record_16_bit(folder / "heard", over_the_air(np.fromfile(folder / "burst.cf32", "<c8"), **case))
        back, start = folder / f"back{number}", time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.suppress(SystemExit):
            command(["receive", str(recording), "--output", str(back)])
        whole = back.exists() and back.read_bytes() == payload
        passed = said.getvalue().count("CRC ok")
        print(f"{case}: whole={whole}, {passed} frames passed, {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

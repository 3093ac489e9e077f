"""What `ftnwaft receive` tolerates, on the tests' two-path channel: python -m benchmarks.radio"""

import contextlib
import io
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import scaled
from ftnwaft.cli import main as command
from ftnwaft.formats.arrays import Array
from tests.air import at_rate, noise, over_the_air, turned


def recordings(sent: Array) -> Iterator[tuple[str, Array]]:
    """At 25 dB over the whole sampled band, unless the name gives another SNR. Levels are against the burst."""
    heard = over_the_air(sent)
    heard /= heard[7001:-5000].std()
    time = np.arange(len(heard))
    yield "as it is", heard
    for snr_db in (3, 0):
        yield f"SNR {snr_db} dB", over_the_air(sent, snr_db)
    yield "SNR 3 dB, mirrored, a third of the band off", turned(over_the_air(sent, 3), 1 / 3).conj()
    for ppm in (200, -800):
        yield f"clock {ppm:+} ppm", over_the_air(sent, clock_ppm=ppm)
    for ratio in (0.33, 5):
        yield f"{ratio} times the rate, unstated", at_rate(heard, ratio)
    yield "DC at +60 dB", heard + 1000
    yield "tone inside at +40 dB", heard + 100 * np.exp(0.3j * time)
    yield "interferer inside, 2% as wide, at +20 dB", heard + turned(noise(len(heard), 20, 0.0045), 0.04)
    yield "neighbour in the next channel at +40 dB", heard + turned(noise(len(heard), 40, 0.29), 0.3)
    yield "I/Q imbalance of 1 dB and 5°", heard.real + 1.12j * np.exp(0.087j) * heard.imag
    yield "364 samples dropped", np.delete(heard, slice(30_000, 30_364))
    yield "dropped in each of two repeats", np.delete(np.tile(heard, 2), np.r_[30_000:30_364, -40_000:-35_000])
    yield "1 million samples of noise first", np.r_[noise(10**6, -25), heard]
    yield "the same, mirrored", np.r_[noise(10**6, -25), heard].conj()


def main(folder: Path) -> None:
    payload = np.random.default_rng(0).bytes(scaled(2000))
    (folder / "file").write_bytes(payload)
    command(["transmit", str(folder / "file"), "--output", str(folder / "burst.cf32")])
    for number, (name, samples) in zip(
        range(scaled(100, 1)), recordings(np.fromfile(folder / "burst.cf32", "<c8")), strict=False
    ):
        samples.astype("<c8").tofile(folder / "heard.cf32")
        back, start = folder / f"back{number}", time.process_time()
        with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.suppress(SystemExit):
            command(["receive", str(folder / "heard.cf32"), "--output", str(back)])
        whole = back.exists() and back.read_bytes() == payload
        snrs = [float(snr) for snr in re.findall(r"SNR +(\S+) dB", said.getvalue())]
        passed = f"{len(snrs)} frames passed" + (f" at {np.median(snrs):.0f} dB" if snrs else "")
        print(f"{name}: whole={whole}, {passed}, {time.process_time() - start:.1f} s of CPU", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

"""From a capture of an amplifier's input and output to a BER curve.

python examples/capture_to_ber.py [INPUT OUTPUT]

Without files it makes up a capture: 200 MHz of signal, sampled at 680 MHz.
"""

import sys
from pathlib import Path

import numpy as np

from ftnwaft.cli import main as ftnwaft

out = Path("outputs/capture_to_ber")
out.mkdir(parents=True)
capture = sys.argv[1:3] or [str(out / "input.npy"), str(out / "output.npy")]
if not sys.argv[1:]:
    noise = np.random.default_rng(0).standard_normal((2, 40_000)).view(complex)
    sent = np.fft.ifft(noise[0] * (abs(np.fft.fftfreq(20_000, 1 / 680)) < 100))
    sent /= abs(sent).max()
    bent = sent * np.exp(0.3j * abs(sent) ** 2) / (1 + 0.8 * abs(sent) ** 2)
    np.save(capture[0], sent)
    np.save(capture[1], bent + 0.08 * np.roll(bent, 2) + 1e-4 * noise[1])

model = out / "amplifier.json"
ftnwaft(["fit-pa", *capture, f"--output={model}", "--sample-rate=680e6", "--bandwidth=200e6", "--memory=4"])

link = ["amplifier=fitted", f"amplifier.path={model}", "link.ibo_db=7", "link.qam=16", "link.n=128"]
ftnwaft(["evaluate", *link, "receivers=[mmse,ep]", "snr_db=[20,26,32]", "stop.max_frames=64", f"out={out / 'ber'}"])
print(f"Open {out / 'amplifier-fit.png'} and {out / 'ber' / 'ber.png'}")

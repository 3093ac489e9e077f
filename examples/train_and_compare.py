"""Train the paper's receiver with a controller, and compare it with the fixed one on the same frames.

python examples/train_and_compare.py [KEY=VALUE …]
"""

import sys
from pathlib import Path

from ftnwaft.cli import main as ftnwaft

out = Path("outputs/train_and_compare")
ftnwaft(["train", "experiment=demo", *sys.argv[1:], f"out={out / 'train'}"])

comparison = ["receivers=[mmse,pa_ic_mlmp]", "link.n=128", "snr_db=[22,28,34]", "stop.max_frames=128"]
ftnwaft(["evaluate", f"--checkpoint={out / 'train' / 'best.ckpt'}", *comparison, f"out={out / 'evaluate'}"])
print(f"Open {out / 'evaluate' / 'ber.png'}")

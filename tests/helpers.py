import csv
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import yaml

import ftnwaft as fw
from ftnwaft.cli import main
from ftnwaft.receivers.estimation.choice import estimator_for
from ftnwaft.receivers.estimation.interface import Batch
from ftnwaft.receivers.model.messages import Gaussian
from tests import dense

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
RECEIVERS = [fw.Mmse, fw.Mp, fw.PaIcMlmp, fw.Ep]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(seed))


def plain_link(channel=None, **settings):
    return fw.Link(xi=1, amplifier=fw.LinearAmplifier(), channel=channel or fw.AwgnChannel(), **settings)


def detect(receiver, frames):
    return receiver(frames.received, frames.channel, frames.noise_variance)


def path_arrays(frames, index=0):
    return [part[index].numpy() for part in (frames.paths.gains, frames.paths.delays, frames.paths.dopplers)]


def dense_channel(frames, index=0):
    return dense.channel_matrix(frames.received.shape[1], *path_arrays(frames, index))


def cli(*words):
    main([str(word) for word in words])


def refusal(capsys, *words):
    """The message with which a command refuses to run."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stopped:
        cli(*words)
    message = capsys.readouterr().err
    assert stopped.value.code == 2
    assert len(message.splitlines()) <= 2
    return message


def settings(capsys, *words):
    """What a command would run with."""
    capsys.readouterr()
    cli(*words, "--cfg")
    return yaml.safe_load(capsys.readouterr().out)


def rows_of(path):
    with (path / "results.csv" if path.is_dir() else path).open() as file:
        return list(csv.DictReader(file))


def python(*words, **options):
    done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(script, *words, **options):
    """Two processes on this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return python(*launcher, ROOT / script, *words, **options)


def interrupt(words, ready, number=signal.SIGTERM):
    """Start a command, signal it once ``ready()``, and return its exit code."""
    earlier = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a shell's background job would pass on "ignore"
    process = subprocess.Popen([sys.executable, "-m", "ftnwaft", *map(str, words)], stdout=subprocess.DEVNULL)
    signal.signal(signal.SIGINT, earlier)
    try:
        while process.poll() is None and not ready():
            time.sleep(0.01)
        process.send_signal(number)
        return process.wait(120)
    finally:
        process.kill()


def fitted_to_known_symbols(link, frames):
    estimator = estimator_for(Batch(fw.Ep(link).transmitter_model_for(frames.received), frames.received, link.csi))
    estimator.start(Gaussian(frames.symbols, torch.zeros(len(frames.symbols), 1)), {})
    return estimator


def lost_frames(link, count, snr_db):
    frames = link.sample(count, snr_db, seeded())
    with torch.no_grad():
        return int(((fw.FullReceiver(fw.Ep(link))(frames.received).bits != frames.bits).float().mean(-1) > 0.05).sum())


def dense_lmmse(link, observation):
    """Of the one frame's data symbols."""
    count = link.modulator.symbol_count
    matrix = torch.cat([observation.forward(one) for one in link.modulator(torch.eye(count).to(link.dtype))[:, None]]).T
    gram = matrix.mH @ matrix + observation.noise_variance * torch.eye(count)
    return torch.linalg.solve(gram, matrix.mH @ observation.received[0])

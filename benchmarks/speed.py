"""Speed against Sionna's dense detectors, side by side: python -m benchmarks.speed"""

import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

import ftnwaft as fw
from benchmarks.peer import dense_inputs, sionna_ep, sionna_lmmse
from ftnwaft.cli import main as command

SNR_DB = 20
PEER_FRAMES, PEER_BATCH = 32, 4


def seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """The median, after a warm-up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def detect(receiver: fw.Receiver, frames: fw.Frames) -> torch.Tensor:
    return receiver(frames.received, frames.channel, frames.noise_variance).bits


def rate(receiver: fw.Receiver, frames: fw.Frames, repeats: int = 9) -> float:
    return len(frames.bits) / seconds(partial(detect, receiver, frames), repeats)


def run_peer(detector: Callable, link: fw.Link, frames: fw.Frames) -> tuple[float, torch.Tensor]:
    """Frames a second, without the time to form the matrices, and the decisions."""
    times, decisions = [], []
    for start in range(0, len(frames.bits), PEER_BATCH):
        inputs = dense_inputs(link, frames[start : start + PEER_BATCH])
        began = time.perf_counter()
        decisions.append(detector(*inputs).flatten(1))
        times.append(time.perf_counter() - began)
    return PEER_BATCH / median(times[1:]), torch.cat(decisions)


def fft_seconds(link: fw.Link, frames: int, oversampled: int, at_symbol_rate: int) -> float:
    """15 layers of so many FFTs of each length."""
    short, long = (torch.randn(frames, link.n * q, dtype=link.dtype) for q in (1, link.pulses.oversampling))
    return seconds(lambda: [torch.fft.fft(x)[0, 0] for x in ([long] * oversampled + [short] * at_symbol_rate) * 15])


def microseconds_by_taps() -> str:
    """A fixed amount of `ep` on TDL-C with ever longer delays."""
    results = []
    for spread_ns in (300, 900, 2100):
        link = fw.Link(channel=fw.TdlChannel(delay_spread_ns=spread_ns))
        frames = fw.FrameSource(link, SNR_DB).block(0)[:32]
        receiver = fw.Fused(fw.Ep(link, cg_steps=10, cg_tolerance=1e-9, early_stop=False))
        results.append(f"{1e6 / rate(receiver, frames, 5):,.0f} at {len(frames.channel.delays)}")
    return "; ".join(results)


def peak_megabytes(n: int) -> float:
    """What detecting 16 frames adds to a fresh process at its peak."""
    script = f"""
import resource, torch, ftnwaft as fw
def peak(n):
    link = fw.Link(n=n)
    frames = link.sample(16, 20, torch.Generator().manual_seed(0))
    fw.Fused(fw.PaIcMlmp(link))(frames.received, frames.channel, frames.noise_variance)
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
start = peak(64)
print(peak({n}) - start)
"""
    return int(subprocess.check_output([sys.executable, "-c", script])) / 1024


def share_outside_receivers() -> tuple[float, float]:
    """Of a default evaluation with its tables and plots, once its libraries are imported; and its seconds."""
    inside, forward = [], fw.Fused.forward

    def timed(*arguments: object) -> fw.Detection:
        start = time.perf_counter()
        detection = forward(*arguments)
        inside.append(time.perf_counter() - start)
        return detection

    fw.Fused.forward = timed
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command(["evaluate", f"out={folder}"])
        total = time.perf_counter() - start
    fw.Fused.forward = forward
    return 1 - sum(inside) / total, total


def whole_command(*words: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "ftnwaft", *words, f"out={folder}"], check=True)
        return time.perf_counter() - start


@torch.no_grad()
def main() -> None:
    torch.set_flush_denormal(True)
    link = fw.Link()
    frames = fw.FrameSource(link, SNR_DB).block(0)
    shared = frames[:PEER_FRAMES]
    receivers = {"mmse": fw.Mmse(link), "mp": fw.Mp(link), "pa_ic_mlmp": fw.PaIcMlmp(link), "ep": fw.Ep(link)}
    plain = {name: rate(receiver, frames, 3) for name, receiver in receivers.items()}
    fused = {name: rate(fw.Fused(receiver), frames) for name, receiver in receivers.items()}
    lmmse_rate, lmmse_bits = run_peer(sionna_lmmse(link), link, shared)
    ep_rate, ep_bits = run_peer(sionna_ep(link), link, shared)
    differing = int((detect(fw.Fused(receivers["mmse"]), shared) != lmmse_bits).sum())
    ours, theirs = (int((bits != shared.bits).sum()) for bits in (detect(fw.Fused(receivers["ep"]), shared), ep_bits))
    batch = len(frames.bits) / fused["pa_ic_mlmp"]
    long = fw.Link(n=8192)
    long_rate = rate(fw.Fused(fw.PaIcMlmp(long)), fw.FrameSource(long, SNR_DB).block(0))
    outside, evaluation = share_outside_receivers()
    curve = "receivers=[ep]", "snr_db=[0,4,8,12,16,20,24,28,32]", "sampling=importance", "stop.precision=0.2"
    curve_seconds = whole_command("evaluate", *curve, "stop.max_frames=100000")
    kept_ffts = fft_seconds(link, len(frames.bits), 0, 2)
    table = {
        "Sionna's dense LMMSE; EP, frames/s": f"{lmmse_rate:.1f}; {ep_rate:.2f}",
        **{f"`{name}` fused; plain torch, frames/s": f"{fused[name]:,.0f}; {plain[name]:,.0f}" for name in receivers},
        "Frame generation, frames/s": f"{len(frames.bits) / seconds(partial(fw.FrameSource(link, 20).block, 0)):,.0f}",
        "`pa_ic_mlmp` over Sionna's LMMSE (target 100)": f"{fused['pa_ic_mlmp'] / lmmse_rate:.0f}",
        "The same in plain torch (target 20)": f"{plain['pa_ic_mlmp'] / lmmse_rate:.0f}",
        "`pa_ic_mlmp` time over its FFTs' (at most 4)": f"{batch / fft_seconds(link, len(frames.bits), 2, 6):.1f}",
        "The same, with only the FFTs that the kernel keeps": f"{batch / kept_ffts:.1f}",
        "`mmse` over Sionna's LMMSE (target 200)": f"{fused['mmse'] / lmmse_rate:.0f}, {differing} decisions differ",
        "`ep` over Sionna's EP (target 1,000)": f"{fused['ep'] / ep_rate:,.0f}, with {ours} errors against {theirs}",
        "Time a symbol, N = 8,192 over N = 512 (at most 2)": f"{fused['pa_ic_mlmp'] / (16 * long_rate):.2f}",
        "Peak MB for 16 frames at N = 16,384; 32,768; 65,536": "; ".join(
            f"{peak_megabytes(2**k):.0f}" for k in (14, 15, 16)
        ),
        "`ep` on TDL-C, microseconds a frame at so many taps": microseconds_by_taps(),
        "Default evaluation outside the receivers (at most 25%)": f"{outside:.0%} of {evaluation:.1f} s",
        "`evaluate --help`, seconds": f"{whole_command('evaluate', '--help'):.2f}",
        "`ep` curve to BER 1e-6 at 20%, seconds (aim 120)": f"{curve_seconds:.0f}",
    }
    print(f"\n{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| Measure | Result |\n|---|---|", *(f"| {name} | {value} |" for name, value in table.items()), sep="\n")


if __name__ == "__main__":
    main()

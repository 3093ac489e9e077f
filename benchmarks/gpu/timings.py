"""Speeds on the device, each beside the CPU's. Nothing else may run meanwhile."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch.profiler import ProfilerActivity, profile

import ftnwaft as fw
from benchmarks.common import TINY, detect, few, scaled, seconds
from benchmarks.gpu.jobs import SMALL, Jobs, Row, new_folder, receiver_on, rounded, tried
from benchmarks.peer import dense_inputs, sionna_ep, sionna_lmmse
from benchmarks.random_links import Overrides, link_of
from ftnwaft.evaluation.call_size import usual_call_size
from ftnwaft.gpu.fast_paths import ALL
from ftnwaft.gpu.replay import Replays
from ftnwaft.training.module import ReceiverTraining

_SNR_DB = 20
_PAPER: Overrides = {"link.n": scaled(512, 64)}
_RECEIVERS: dict[str, tuple[str, Overrides]] = {
    **{name: (name, {}) for name in ("pa_ic_mlmp", "mmse", "mp", "ep", "pa_ic_mlmp_wide", "ep_wide")},
    "ep on TDL-C": ("ep", {"channel": "tdl"}),
    "ep with estimated CSI": ("ep", {"csi": "estimated", "link.pilot_power": "auto"}),
    "ep with the code": ("ep", {"link.qam": 64, "code": "ldpc", "code.iterations": 3}),
}
_TRAININGS = {
    "default": [],
    "controller": ["experiment=demo"],
    "ep": ["receiver=ep"],
}
_CPU_FRAMES = 1024
_PEER_FRAMES = 64
_OPERATIONS_SHOWN = 6


def cpu_kernels(device: str) -> Jobs:
    def compile_kernel(name: str, overrides: Overrides) -> Row:
        link = link_of(_PAPER | overrides)
        detect(fw.FullReceiver(fw.Fused(receiver_on(name, link))), fw.FrameSource(link, _SNR_DB).frame(0))
        return {}

    for title, case in few([*_RECEIVERS.items()]):
        yield title, partial(compile_kernel, *case)


def steps(device: str) -> Jobs:
    for name, words in few([*_TRAININGS.items()]):
        yield name, partial(_training_rates, device, words)


def receivers(device: str) -> Jobs:
    for title, case in few([*_RECEIVERS.items()]):
        yield title, partial(_receiver_rates, device, *case)


def compiled(device: str) -> Jobs:
    for name in few(("pa_ic_mlmp", "ep")):
        yield name, partial(_compiled_rate, device, name)


compiling = compiled


def peers(device: str) -> Jobs:
    for name, peer, ours in few([("LMMSE", sionna_lmmse, "mmse"), ("EP", sionna_ep, "ep")]):
        yield f"Sionna's {name}", partial(_peer_rate, device, peer, ours)


def commands(device: str) -> Jobs:
    many = 2**17
    lines = {
        "evaluate": "evaluate" + " link.n=32 snr_db=9 stop.max_frames=2" * TINY,
        "a long evaluate": f"evaluate receivers=[pa_ic_mlmp] snr_db=20 stop.min_frames={many} stop.max_frames={many}",
        "train": "train trainer.max_steps=50",
        "compare": "compare systems=[ofdm] snr_db=20 search.frames=512 frames=256",
    }
    for name, line in few([*lines.items()]):
        yield name, partial(_command_seconds, device, line)


def _training_rates(device: str, words: list[str]) -> Row:
    """Steps a second."""

    def timed(place: str, count: int = 15) -> Row:
        return {"rate": _steps_a_second(place, words, count), "peak_mib": _peak_mebibytes()}

    if device == "cpu":
        return {"plain": timed(device)}
    return {
        "plain": tried(partial(timed, device)),
        "kernels": tried(partial(timed, device), "kernels"),
        "fast": tried(partial(timed, device, 105), *ALL),
        "cpu": timed("cpu"),
    }


def _steps_a_second(device: str, words: list[str], count: int) -> float:
    """From the fifth step to the last, with the drawing of frames and Lightning, but no validation."""
    first, last = scaled(5, 1), scaled(count, 2)
    times, step = [], ReceiverTraining.training_step

    def timed(module: ReceiverTraining, *batch: Any) -> Any:
        if module.global_step in (first, last):
            times.append(_now())
        return step(module, *batch)

    _peak_mebibytes()
    with patch.object(ReceiverTraining, "training_step", timed):
        trainer = {"max_steps": last + 1, "val_check_interval": last + 1, "enable_progress_bar": False}
        fw.train(*words, *SMALL, "training.validation_frames=1", trainer=trainer, device=device, out=new_folder())
    return rounded((last - first) / (times[1] - times[0]))


@torch.no_grad()
def _receiver_rates(device: str, name: str, overrides: Overrides) -> Row:
    """Frames a second, in calls of the size that ``evaluate`` chooses."""
    link = link_of(_PAPER | overrides).to(device)
    count = scaled(usual_call_size(link))
    frames = link.sample(count, _SNR_DB, torch.Generator().manual_seed(0))
    receiver = fw.FullReceiver(receiver_on(name, link))
    work = partial(detect, receiver, frames)

    def timed() -> Row:
        _peak_mebibytes()
        return {"rate": _rate(count, work, 2), "peak_mib": _peak_mebibytes()}

    def in_detail() -> Row:
        return timed() | {"with_drawing": _measured_rate(link, receiver, 3 * count), "operations": _slowest(work)}

    def replayed() -> Row:
        return {"rate": _rate(count, partial(Replays(), name, partial(detect, receiver), frames), 2)}

    row: Row = {"frames_a_call": count, "plain": tried(in_detail)}
    if device == "cpu":
        return row
    row |= {"kernels": tried(timed, "kernels"), "fast": tried(in_detail, *ALL)}
    if not overrides and name != "mmse":  # a graph holds every step of the solver, every retry and every pass
        row["graph"] = tried(replayed, "kernels")
    on_cpu = link_of(_PAPER | overrides)
    fused = fw.FullReceiver(fw.Fused(receiver_on(name, on_cpu)))
    some = on_cpu.sample(_CPU_FRAMES, _SNR_DB, torch.Generator().manual_seed(0))
    return row | {"cpu_fused": {"rate": _rate(_CPU_FRAMES, partial(detect, fused, some))}}


@torch.no_grad()
def _compiled_rate(device: str, name: str) -> Row:
    link = link_of(_PAPER).to(device)
    count = scaled(usual_call_size(link))
    frames = link.sample(count, _SNR_DB, torch.Generator().manual_seed(0))
    receiver, start = receiver_on(name, link), _now()
    assert isinstance(receiver, fw.UnrolledReceiver)
    expected = detect(receiver, frames).bits
    receiver.compile_layers(backend="eager" if TINY else "inductor")
    changed = float((detect(receiver, frames).bits != expected).float().mean())
    row = {"seconds_to_compile": rounded(_now() - start), "changed_bits": rounded(changed)}
    return row | {"rate": _rate(count, partial(detect, receiver, frames))}


def _measured_rate(link: fw.Link, receiver: fw.Receiver, count: int) -> float:
    """All that ``evaluate`` does for a point."""
    start = _now()
    fw.measure(fw.FrameSource(link, _SNR_DB), {"timed": receiver}, fw.StopRule(1, count, precision=1e-6))
    return rounded(count / (_now() - start))


def _slowest(work: Callable[[], object]) -> dict[str, float]:
    """The operations that take most of the time in which the GPU works, with their shares."""
    if not torch.cuda.is_initialized():
        return {}
    with profile(activities=[ProfilerActivity.CUDA]) as profiler:
        work()
        _now()
    times: Counter[str] = Counter()
    for event in profiler.key_averages():
        times[event.key[:160]] += event.self_device_time_total
    return {name: rounded(own / times.total()) for name, own in times.most_common(_OPERATIONS_SHOWN)}


@torch.no_grad()
def _peer_rate(device: str, peer: Callable[[fw.Link], Any], ours: str) -> Row:
    """Without the time to form its matrices."""
    link = link_of(_PAPER).to(device)
    frames = link.sample(scaled(_PEER_FRAMES, 1), _SNR_DB, torch.Generator().manual_seed(0))
    detector, inputs = peer(link), dense_inputs(link, frames)
    _peak_mebibytes()
    rate = _rate(len(frames.bits), partial(detector, *inputs), 2)
    row = {"frames_a_call": len(frames.bits), "rate": rate, "peak_mib": _peak_mebibytes()}
    decisions = {"errors": detector(*inputs).flatten(1), "our_errors": detect(receiver_on(ours, link), frames).bits}
    return row | {name: int((bits != frames.bits).sum()) for name, bits in decisions.items()}


def _command_seconds(device: str, line: str) -> Row:
    """A whole process, with its imports and plots."""

    def timed(place: str) -> Row:
        start = time.perf_counter()
        command = [sys.executable, "-m", "ftnwaft", *line.split(), f"device={place}", f"out={new_folder()}"]
        subprocess.run(command, check=True)
        return {"seconds": rounded(time.perf_counter() - start)}

    row = {"command": line, "cpu": timed("cpu")}
    return row if device == "cpu" else row | {"fast": tried(partial(timed, device), *ALL)}


def _rate(frames: int, work: Callable[[], object], repeats: int = 3) -> float:
    return rounded(frames / seconds(work, repeats))


def _now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def _peak_mebibytes() -> int:
    """Since the last call."""
    if not torch.cuda.is_initialized():
        return 0
    peak = torch.cuda.max_memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    return peak // 2**20

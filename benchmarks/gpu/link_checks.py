"""The survey's random links on the device and on the CPU, with the same seed."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from benchmarks.common import few, scaled
from benchmarks.gpu.jobs import Jobs, Row, each_way, receiver_on, rounded
from benchmarks.random_links import Overrides, as_words, estimated_link, link_of, random_link, shaped_link
from ftnwaft.evaluation.montecarlo import errors_by_frame

_SEED = 60
_FRAMES = 32
_SAMPLE_TOLERANCE = {"float32": 1e-4, "float64": 1e-10}
_LEAST_EQUAL_SHARE = {"float32": 0.75, "float64": 0.9}  # rounding decides a frame that does not converge
_DEVIATIONS = 3.5


def known(device: str) -> Jobs:
    names = ("mmse", "pa_ic_mlmp", "ep", "mp", "pa_ic_mlmp_wide", "ep_wide")
    for number in few(range(12)):
        overrides, _ = (shaped_link if number % 2 else random_link)(_SEED, number)
        yield _job(device, number, overrides, names[number // 2 % 2 * 3 :][:3])


def estimated(device: str) -> Jobs:
    names = ("ep", "pa_ic_mlmp_blind", "mmse", "ep", "ep_blind", "pa_ic_mlmp")
    for number in few(range(8)):
        overrides, _ = estimated_link(_SEED, number, shaped=number % 4 == 3)
        with_errors = {"snr_db": [overrides["snr_db"][0] - 16]}
        yield _job(device, number, overrides | with_errors, [names[number % len(names)]])


def coded(device: str) -> Jobs:
    for number in few(range(6)):
        overrides, _ = estimated_link(_SEED, 100 + number) if number == 5 else shaped_link(_SEED, 100 + number)
        code = {"code": "ldpc", "code.rate": (0.5, 0.34, 0.7)[number % 3], "code.iterations": 3}
        near_its_limit = {"snr_db": [2 * overrides["link.qam"].bit_length() + 2]}
        yield _job(device, number, overrides | code | near_its_limit, ["ep_wide" if number % 2 else "pa_ic_mlmp"])


def _job(device: str, number: int, overrides: Overrides, names: Sequence[str]) -> tuple[str, Callable[[], Row]]:
    """Every third link is in double precision, where the two may hardly differ at all."""
    overrides = overrides | {
        "precision": "float64" if number % 3 == 2 else "float32",
        "snr_db": overrides["snr_db"][:1],
    }
    return f"link {number}", partial(_against_the_cpu, device, overrides, few(names))


@torch.no_grad()
def _against_the_cpu(device: str, overrides: Overrides, names: Sequence[str]) -> Row:
    warnings.simplefilter("ignore", UserWarning)
    precision = overrides["precision"]

    def outcome(place: str) -> tuple[torch.Tensor, list[NDArray[np.float64]]]:
        source = fw.FrameSource(link_of(overrides).to(place), overrides["snr_db"][0], overrides["seed"])
        errors = [errors_by_frame(source, receiver_on(name, source.link), range(scaled(_FRAMES, 2))) for name in names]
        return source.frame(1).received.cpu(), errors

    expected_samples, expected_errors = outcome("cpu")

    def check() -> Row:
        samples, errors = outcome(device)
        deviation = float((samples - expected_samples).norm() / expected_samples.norm())
        row: Row = {"samples_differ_by": rounded(deviation)}
        passed = deviation < _SAMPLE_TOLERANCE[precision]
        for name, on_cpu, there in zip(names, expected_errors, errors, strict=True):
            change = there - on_cpu
            row[name] = {"cpu_errors": on_cpu.sum(), "errors": there.sum(), "equal_frames": np.mean(change == 0)}
            passed &= row[name]["equal_frames"] >= _LEAST_EQUAL_SHARE[precision]
            passed &= abs(change.sum()) <= _DEVIATIONS * np.linalg.norm(change)
        return row | {"passed": bool(passed)}

    return {"settings": " ".join(as_words(overrides))} | each_way(device, check)

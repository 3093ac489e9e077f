"""The commands on the device and on the CPU, with the same seed."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch

import ftnwaft as fw
from benchmarks.common import TINY, few, scaled
from benchmarks.gpu.jobs import SMALL, Jobs, Row, each_way, new_folder, rounded

_STEPS = scaled(20, 2)
_SHORT = [*SMALL, f"training.validation_frames={scaled(128)}", "trainer.enable_progress_bar=false"]
_CONTROLLER = ["experiment=no_floor", "training.cases=[{n:128},{n:64,qam:4,channel:tdl,snr_db:[8,24]}]"]
_TRAININGS = {
    "default": [],
    "controller": _CONTROLLER,
    "ep with priors": ["receiver=ep", "receiver.layers=4", "link.n=128", "training.prior_share=0.5"],
}
_OTHER_TRAININGS = {
    "estimated CSI": ["receiver=ep", "receiver.layers=3", "link.n=128", "csi=estimated", "link.pilot_power=auto"],
    "random links": ["receiver.layers=4", "training.cases=[{n:64,xi:{range:[0.7,1]},modulator:{choice:[waft,otfs]}}]"],
    "the waveform": ["link.n=64", "receiver.layers=4", "waveform.learn=[alpha,ibo_db]", "waveform.min_aclr_db=25"],
    "DDP, accumulated": ["link.n=64", "receiver.layers=4", "trainer.strategy=ddp", "trainer.accumulate_grad_batches=2"],
}
_WEIGHT_TOLERANCE = 0.05  # of how far training has moved them
_COUNT_TOLERANCE = 0.01


def training(device: str) -> Jobs:
    for name, words in few([*_TRAININGS.items()]):
        yield name, partial(_trained_alike, device, words)


def other_trainings(device: str) -> Jobs:
    for name, words in few([*_OTHER_TRAININGS.items()]):
        yield name, partial(_trained_alike, device, words)


def resuming(device: str) -> Jobs:
    for name in few(("default", "controller")):
        yield name, partial(each_way, device, partial(_resumed_exactly, device, _TRAININGS[name]))


def comparison(device: str) -> Jobs:
    yield "two systems", partial(_ranked_alike, device)


def files(device: str) -> Jobs:
    yield "detect", partial(each_way, device, partial(_detected_alike, device))
    if not TINY:
        yield "transmit and receive", partial(each_way, device, partial(_received_whole, device))


def memory(device: str) -> Jobs:
    if device == "cuda":
        yield "evaluate", partial(each_way, device, _evaluated_in_little_memory)
        yield "train", partial(each_way, device, _refused_for_memory)


def _train(device: str, words: Sequence[str], steps: int = _STEPS) -> fw.Results:
    limits = f"trainer.max_steps={steps}", f"trainer.val_check_interval={_STEPS // 2}"
    return fw.train(*words, *_SHORT, *limits, device=device, out=new_folder())


def _weights(run: fw.Results) -> torch.Tensor:
    state = torch.load(Path(run.folder) / "last.ckpt", "cpu", weights_only=True)["state_dict"]
    return torch.cat(
        [one.flatten() for name, one in state.items() if name.endswith(("offset", "write", "_db", "alpha"))]
    )


def _trained_alike(device: str, words: Sequence[str]) -> Row:
    """The weights that are compared start from zero."""
    on_cpu = _train("cpu", words)

    def check() -> Row:
        there = _train(device, words)
        deviation = float((_weights(there) - _weights(on_cpu)).norm() / _weights(on_cpu).norm())
        counts = _counted_alike(*(_errors(place, there) for place in ("cpu", device)))
        passed = counts["passed"] and deviation < _WEIGHT_TOLERANCE
        return counts | {"weights_differ_by": rounded(deviation), "ber": there.rows[0]["ber"], "passed": passed}

    return {"cpu_ber": on_cpu.rows[0]["ber"]} | each_way(device, check)


def _errors(device: str, checkpoint: fw.Results | None, frames: int = 256) -> list[float]:
    words = "receivers=[mmse,genie]", "snr_db=12", "sampling=importance", "fused=false", f"device={device}"
    stop = {"min_frames": scaled(frames), "max_frames": scaled(frames)}
    return [row["bit_errors"] for row in fw.evaluate(*words, checkpoint=checkpoint, stop=stop, out=new_folder()).rows]


def _counted_alike(expected: list[float], found: list[float]) -> Row:
    close = all(abs(one - other) <= _COUNT_TOLERANCE * one for one, other in zip(expected, found, strict=True))
    return {"expected_errors": expected, "errors": found, "passed": close}


def _resumed_exactly(device: str, words: Sequence[str]) -> Row:
    words = [*words, "trainer.deterministic=true"]
    unbroken, stopped = _train(device, words), _train(device, words, _STEPS // 2)
    resumed = fw.train(f"trainer.max_steps={_STEPS}", resume=stopped.folder)
    deviation = float((_weights(resumed) - _weights(unbroken)).abs().max())
    return {
        "weights_differ_by": deviation,
        "passed": deviation == 0 and not torch.are_deterministic_algorithms_enabled(),
    }


def _ranked_alike(device: str) -> Row:
    words = ["systems=[ofdm_one_tap]", "link.n=64"] if TINY else ["systems=[ofdm_one_tap,ftn_waft]", "link.n=128"]
    sizes = f"search.frames={scaled(256, 16)}", f"frames={scaled(128)}", "snr_db=20", "fused=false"
    kept = ("system", "qam", "code_rate", "ibo_db", "goodput", "goodput_low", "goodput_high", "detection_ms")

    def ranking(place: str) -> list[Row]:
        return [
            {key: row[key] for key in kept} for row in fw.compare(*words, *sizes, device=place, out=new_folder()).rows
        ]

    on_cpu = ranking("cpu")

    def check() -> Row:
        there = ranking(device)
        alike = (
            one["system"] == other["system"] and one["goodput_low"] <= other["goodput"] <= one["goodput_high"]
            for one, other in zip(on_cpu, there, strict=True)
        )
        return {"rows": there, "passed": all(alike)}

    return {"cpu_rows": on_cpu} | each_way(device, check)


def _detected_alike(device: str) -> Row:
    words = (
        "receivers=[mmse]",
        "link.n=64",
        "code=ldpc",
        "snr_db=8",
        "stop.max_frames=16",
        "save_worst=2",
        "fused=false",
    )
    run = fw.evaluate(*words, device=device, out=new_folder())
    (frames,) = (run.folder / "worst").iterdir()
    bits = []
    for number, place in enumerate(("cpu", device)):
        output = run.folder / f"detected_{number}.npz"
        fw.main(["detect", str(frames), f"--output={output}", "receiver=ep", "fused=false", f"device={place}"])
        bits.append(np.load(output)["bits"])
    return {"passed": bool(np.mean(bits[0] != bits[1]) <= _COUNT_TOLERANCE)}


def _received_whole(device: str) -> Row:
    sent, burst, back = (Path(new_folder(), name) for name in ("sent", "burst.sigmf", "back"))
    sent.write_bytes(bytes(range(200)))
    fw.main(["transmit", str(sent), f"--output={burst}", f"device={device}"])
    fw.main(["receive", str(burst), f"--output={back}", f"device={device}"])
    return {"passed": back.read_bytes() == sent.read_bytes()}


@contextmanager
def _cramped(mebibytes: int) -> Iterator[None]:
    """Limits this process's own allocator."""
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(mebibytes * 2**20 / torch.cuda.mem_get_info()[1])
    try:
        yield
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def _evaluated_in_little_memory() -> Row:
    expected = _errors("cuda", None, 4096)
    before = torch.cuda.memory_stats()["num_ooms"]
    with _cramped(200):
        row = _counted_alike(expected, _errors("cuda", None, 4096))
    shortages = torch.cuda.memory_stats()["num_ooms"] - before
    return row | {"ran_out": shortages, "passed": row["passed"] and shortages > 0}


def _refused_for_memory() -> Row:
    try:
        with _cramped(400):
            _train("cuda", ["training.batch_size=512"])
    except fw.InputError as error:
        return {"message": str(error), "passed": "training.batch_size" in str(error)}
    return {"passed": False}

"""Runs a receiver through its kernel where that applies, and through torch everywhere else."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ftnwaft.amplifiers.base import MemorylessAmplifier
from ftnwaft.channels.taps import ChannelTaps
from ftnwaft.receivers.base import Detection, Receiver
from ftnwaft.receivers.ep import Ep, variance_shortfall
from ftnwaft.receivers.fused.model import GROUP, Array, as_array, model_of, plan_of, records
from ftnwaft.receivers.messages import Gaussian, LayerOutput
from ftnwaft.receivers.mlmp import Mp, PaIcMlmp
from ftnwaft.receivers.mmse import MAX_STEPS, Mmse
from ftnwaft.receivers.observation import Observation
from ftnwaft.receivers.unrolled import UnrolledReceiver
from ftnwaft.tensors import Scalar

Kernel = Callable[..., None]

# By exact class: a subclass may have changed any step.
_KERNEL_MODULES: dict[type, str] = {Mmse: "mmse", Mp: "mlmp", PaIcMlmp: "mlmp", Ep: "ep"}
_CHUNKS_PER_THREAD = 8


class Fused(Receiver):
    """The same receiver, compiled for the CPU and spread over torch's threads. It has no gradients.

    Double precision, GPUs, very short frames and users' own receivers run through torch instead.

    >>> from ftnwaft import Link
    >>> fast = Fused(PaIcMlmp(Link()))  # compiles on its first call; later runs load it from a cache
    """

    def __init__(self, receiver: Receiver) -> None:
        super().__init__(receiver.link)
        self.receiver, self.takes_prior = receiver, receiver.takes_prior
        self.rare_failure_ber = receiver.rare_failure_ber

    @torch.no_grad()
    def forward(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, prior_llr: Tensor | None = None
    ) -> Detection:
        receiver, module = self.receiver, kernel_module(self.receiver)
        suitable = received.is_cpu and received.dtype == torch.complex64 and len(received) > 0
        fits = max(map(abs, channel.delays)) <= self.link.n
        kernel = _load_kernel(module) if module and suitable and fits else None
        if kernel is None or (prior_llr is not None and not self.takes_prior):
            detection: Detection = receiver(
                received, channel, noise_variance, *([] if prior_llr is None else [prior_llr])
            )
            return detection
        observation = Observation(self.link, received, channel, noise_variance)
        if isinstance(receiver, Mmse):
            return receiver._detection(*_run_mmse(kernel, receiver, observation))
        if isinstance(receiver, Ep):
            return receiver._detection(_run_ep(kernel, receiver, observation, prior_llr))
        assert isinstance(receiver, PaIcMlmp)
        return receiver._detection(_run_mlmp(kernel, receiver, observation))


def kernel_module(receiver: Receiver) -> str | None:
    """The name of the kernel that can stand in for this receiver on its link, if there is one."""
    link = receiver.link
    cancels = not isinstance(receiver, Mmse | Mp)
    if link.n < 2 * link.pulses.span + GROUP or (
        cancels and not isinstance(link.assumed_amplifier, MemorylessAmplifier)
    ):
        return None
    return _KERNEL_MODULES.get(type(receiver))


def _run_mmse(kernel: Kernel, receiver: Mmse, observation: Observation) -> list[Tensor]:
    outputs = [torch.empty(observation.received.shape, dtype=dtype) for dtype in (torch.complex64, torch.float32)]
    settings = MAX_STEPS, np.float32(receiver.tolerance)
    _run(
        kernel,
        observation,
        settings,
        [receiver._noise(observation)[:, 0], observation.local_gain, observation.spectral_gain],
        outputs,
    )
    return outputs


def _run_mlmp(kernel: Kernel, receiver: PaIcMlmp, observation: Observation) -> LayerOutput:
    noise = observation.disturbance(isinstance(receiver, Mp) and receiver.distortion_as_noise)
    return _run_layers(
        kernel, receiver, observation, [receiver.cancels_distortion], [_powers(observation, disturbance=noise)]
    )


def _run_ep(kernel: Kernel, receiver: Ep, observation: Observation, prior_llr: Tensor | None) -> LayerOutput:
    (mean, variance), log_prior = receiver.first_belief(observation.received, prior_llr)
    by_frame = torch.empty(len(mean), 0, 0, 0) if log_prior is None else log_prior.movedim(2, 0)
    powers = _powers(observation, shortfall=variance_shortfall(observation), first_variance=variance)
    inputs = [mean, by_frame, powers, observation.local_gain, observation.spectral_gain]
    settings = [receiver.cg_steps, np.float32(receiver.cg_tolerance), receiver.early_stop]
    return _run_layers(kernel, receiver, observation, settings, inputs)._replace(log_prior=log_prior)


def _powers(observation: Observation, **more: Tensor) -> Array:
    noise, distortion = observation.noise_variance, observation.distortion_power
    return records(noise=noise, distortion=distortion, channel=observation.channel_power, **more)


def _run_layers(
    kernel: Kernel, receiver: UnrolledReceiver, observation: Observation, settings: list[Any], inputs: list[Any]
) -> LayerOutput:
    symbols, mean = torch.empty((2, *observation.received.shape), dtype=torch.complex64)
    variance = torch.empty(mean.shape, dtype=torch.float32)
    bare = torch.cat([observation.channel.gains[:, :0], *(taps.gains for taps in observation.channel.bare)], 1)
    _run(kernel, observation, [plan_of(receiver._schedule()), *settings], [bare, *inputs], [symbols, mean, variance])
    return LayerOutput(symbols, Gaussian(mean, variance))


def _run(
    kernel: Kernel, observation: Observation, settings: Sequence[Any], inputs: list[Any], outputs: list[Tensor]
) -> None:
    """Frames are independent, so how they are dealt out to threads changes no result."""
    model, threads, frames = model_of(observation), torch.get_num_threads(), len(observation.received)
    per_frame = [
        as_array(part) if isinstance(part, Tensor) else part
        for part in (observation.received, observation.channel.gains, *inputs)
    ]
    per_frame += [output.numpy() for output in outputs]
    size = -(-frames // (threads * _CHUNKS_PER_THREAD))
    chunks = [[array[start : start + size] for array in per_frame] for start in range(0, frames, size)]
    with ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,)) as pool:
        list(pool.map(lambda chunk: kernel(model, *settings, *chunk), chunks))


def _load_kernel(module: str) -> Kernel | None:
    if not _kernels_load():
        return None
    kernel: Kernel = import_module(f"ftnwaft.receivers.fused.{module}").run_frames
    return kernel


@cache
def _kernels_load() -> bool:
    try:
        import_module("ftnwaft.receivers.fused.mmse")
    except (ImportError, OSError, RuntimeError) as error:
        warnings.warn(f"The fused CPU path cannot load ({error}); going on with plain torch.", stacklevel=2)
        return False
    return True

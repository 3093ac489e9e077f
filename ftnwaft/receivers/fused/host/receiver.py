"""Runs a receiver through its kernel where that applies, and through torch everywhere else."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.waveform.blocks import BlockwiseOperator
from ftnwaft.numerics.tensors import Scalar
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.ep import Ep
from ftnwaft.receivers.estimation.interface import Batch, Estimator
from ftnwaft.receivers.estimation.joint import JointEstimator
from ftnwaft.receivers.fused.host.model import Model, as_array, model_of
from ftnwaft.receivers.fused.host.twins import TWINS, Call, joint_call, kernel_for, known_gains, restore_from_kernel
from ftnwaft.receivers.model.messages import Detection, Gaussian, LayerOutput, first_belief
from ftnwaft.receivers.model.observation import Observation, Values

_CHUNKS_PER_THREAD = 8


class Fused(Receiver):
    """The same receiver, compiled for the CPU and spread over torch's threads. It has no gradients.

    Double precision, GPUs, very short frames and users' own receivers run through torch instead.

    Args:
        receiver: The receiver to run compiled.

    Examples:
        >>> import ftnwaft as fw
        >>> fast = Fused(fw.PaIcMlmp(fw.Link()))  # compiles on its first call; later runs load it from a cache
    """

    def __init__(self, receiver: Receiver) -> None:
        super().__init__(receiver.link)
        self.receiver = receiver
        self.takes_prior = receiver.takes_prior
        self.refines = receiver.refines
        self.cancels_distortion = receiver.cancels_distortion
        self.rare_failure_ber = receiver.rare_failure_ber
        self.trained_amplifier = receiver.trained_amplifier

    @torch.no_grad()
    def forward(
        self, received: Tensor, channel: ChannelTaps, noise_variance: Scalar, prior_llr: Tensor | None = None
    ) -> Detection:
        receiver = self.receiver
        prior = [] if prior_llr is None else [prior_llr]
        module = self._kernel(received, None) if self.takes_prior or not prior else None
        if self.bound_estimator and (module == "joint" or (self.refines and self.bound_estimator.follows_layers)):
            module = None
        if module and max(map(abs, channel.delays)) > self.link.n:
            module = None
        if module == "joint":
            batch = Batch(self.transmitter_model_for(received), received, None, channel, noise_variance)
            return self._jointly(JointEstimator(batch), *prior)
        if module:
            # A copy of the taps, for which the receiver does not ask an estimator for its own form of them.
            observation = receiver.observe(received, replace(channel), noise_variance).in_blocks()
            if not isinstance(observation.modulator, BlockwiseOperator):
                return self._detect(module, observation, len(received), *prior)
        detection: Detection = receiver(received, channel, noise_variance, *prior)
        return detection

    def _detect(self, module: str, observation: Observation, frames: int, *prior: Tensor) -> Detection:
        blocks = len(observation.received) // frames
        by_block = (one.unflatten(-1, (blocks, -1)).flatten(0, -2) for one in prior)
        call = TWINS[type(self.receiver)].call(self.receiver, observation, *by_block)
        output = _run(module, observation, model_of(observation), call).of_frames(frames)
        return output.detection(observation.constellation, getattr(self.receiver, "calibrated", False))

    def first_values(self, estimator: Estimator) -> Values:
        return self.receiver.first_values(estimator)

    @torch.no_grad()
    def estimate_and_detect(self, estimator: Estimator, *prior: Tensor) -> Detection | None:
        if not isinstance(estimator, JointEstimator) or self._kernel(estimator.received, estimator.bounds) != "joint":
            return None
        if not estimator.fit and max(map(abs, estimator.known_taps.delays)) > self.link.n:
            return None
        return self._jointly(estimator, *prior)

    def _jointly(self, estimator: JointEstimator, *prior: Tensor) -> Detection:
        assert isinstance(self.receiver, Ep)
        if not estimator.fit:  # the kernel starts a fit itself
            nothing = estimator.transmitter.no_symbols(estimator.received)
            estimator.start(first_belief(self.link.constellation, nothing, *prior)[0], {})
        observation = estimator.observation()
        model = model_of(observation)
        call = joint_call(self.receiver, estimator, observation, model, *prior)
        output = _run("joint", observation, model, call)
        restore_from_kernel(estimator, call)
        return self.receiver.detection_of(output)

    def _kernel(self, received: Tensor, csi: EstimatedCsi | None) -> str | None:
        suitable = received.is_cpu and received.dtype == torch.complex64 and len(received) > 0
        module = kernel_for(self.receiver, csi) if suitable else None
        return module if module and kernels_load() else None


def kernel_module(receiver: Receiver) -> str | None:
    """The kernel that a run with the frames of this receiver's own link would use, if Numba loads."""
    link = receiver.link
    return kernel_for(receiver, link.csi) if link.device.type == "cpu" and link.dtype == torch.complex64 else None


def _run(module: str, observation: Observation, model: Model, call: Call) -> LayerOutput:
    """Frames are independent, so how they are dealt out to threads changes no result."""
    kernel = import_module(f"ftnwaft.receivers.fused.kernels.{module}").run_frames
    threads = torch.get_num_threads()
    frames = len(observation.received)
    symbols, mean = torch.empty((2, frames, observation.transmitter.symbol_count), dtype=torch.complex64)
    variance = torch.empty(mean.shape, dtype=torch.float32)
    arrays = {
        "received": as_array(observation.received),
        "gains": as_array(known_gains(observation.channel, observation.rows.antennas)),
    } | call.by_frame
    arrays |= {"symbols": symbols.numpy(), "message_mean": mean.numpy(), "message_variance": variance.numpy()}
    size = -(-frames // (threads * _CHUNKS_PER_THREAD))
    chunks = [{name: rows[start : start + size] for name, rows in arrays.items()} for start in range(0, frames, size)]
    with ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,)) as pool:
        list(pool.map(lambda chunk: kernel(model=model, **call.shared, **chunk), chunks))
    return LayerOutput(symbols, Gaussian(mean, variance), call.log_prior)


@cache
def kernels_load() -> bool:
    try:
        import_module("ftnwaft.receivers.fused.kernels.mmse")
    except (ImportError, OSError, RuntimeError) as error:
        warnings.warn(f"The fused CPU path cannot load ({error}); going on with plain torch.", stacklevel=2)
        return False
    return True

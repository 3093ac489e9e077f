"""The Lightning module that trains an unrolled receiver."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ftnwaft.link import Frames
from ftnwaft.randomness import Stream
from ftnwaft.receivers.base import Detection, count_errors
from ftnwaft.receivers.full import FullReceiver
from ftnwaft.receivers.unrolled import UnrolledReceiver
from ftnwaft.training.checkpoints import KEY, checkpoint_entry
from ftnwaft.training.frames import FrameStream
from ftnwaft.training.loss import detection_loss
from ftnwaft.training.waveform import LearnedWaveform


class ReceiverTraining(LightningModule):
    """Trains ``receivers``, one for each case of ``stream``, which all share their parameters."""

    def __init__(
        self,
        receivers: Sequence[UnrolledReceiver],
        waveform: LearnedWaveform,
        stream: FrameStream,
        settings: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.receivers, self.stream, self.settings = list(receivers), stream, settings
        self.trained = nn.ModuleList(receivers)  # so that Lightning finds their parameters
        self.waveform = waveform

    @property
    def receiver(self) -> UnrolledReceiver:
        return self.receivers[0]

    def by_layer(self, case: int, frames: Frames) -> list[Detection]:
        return FullReceiver(self.receivers[case]).by_layer(frames.received, frames.channel, frames.noise_variance)

    def training_step(self, _: object, batch_index: int) -> Tensor:
        self.waveform.apply_to_link()
        accumulated = self.trainer.accumulate_grad_batches
        index = self.global_step * accumulated + batch_index % accumulated
        case, frames = self.stream.batch(Stream.TRAINING, index, self.global_rank)
        loss = detection_loss(self.by_layer(case, frames), frames, self.receivers[case])
        self.log("train/loss", loss, batch_size=len(frames.bits))
        return loss

    @torch.no_grad()
    def validation_ber(self) -> Tensor:
        """The weighted BER after each layer, on frames that are the same every time.

        Several cases are combined by their geometric mean, so that none outweighs the others.
        """
        self.waveform.fix()
        cases = len(self.stream.cases)
        batches = max(cases, -(-self.settings["training"]["validation_frames"] // self.stream.batch_size))
        sums = torch.zeros(cases, self.receiver.layers + 1, dtype=torch.float64, device=self.device)
        for index in range(self.global_rank, batches, self.trainer.world_size):
            case, frames = self.stream.batch(Stream.VALIDATION, index)
            errors = torch.stack([count_errors(layer.bits, frames.bits) for layer in self.by_layer(case, frames)])
            sums[case, :-1] += errors.double() @ frames.weights
            sums[case, -1] += frames.bits.numel()
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        errors, bits = sums[:, :-1], sums[:, -1:]
        # A case with no errors must not hide those of the others.
        ber: Tensor = (errors.clamp_min(1e-3 * (cases > 1)) / bits).log().mean(0).exp()
        return ber

    def on_train_batch_start(self, batch: object, batch_idx: int) -> None:
        # A function of the step alone: a run that is resumed or extended follows the same course.
        training = self.settings["training"]
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = training["learning_rate"] * 0.5 ** (self.global_step / training["half_life"])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.Adam(learned, betas=(0.9, 0.99), eps=1e-12)

    def train_dataloader(self) -> DataLoader[int]:
        """Only a counter for the progress bar: the frames are made in the step, on its device."""
        counter: Any = range(self.trainer.max_steps * self.trainer.accumulate_grad_batches)
        return DataLoader(counter, batch_size=None, generator=torch.Generator())

    def checkpoint_entry(self) -> dict[str, Any]:
        return checkpoint_entry(self.settings, self.receiver, self.waveform.fix(), self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.checkpoint_entry()

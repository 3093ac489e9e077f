"""The form that receivers compute in: a row for each antenna of each frame, on the instants that they model."""

from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.link.stages.layout import Layout
from ftnwaft.numerics.tensors import Scalar, as_double, complex_dtype, moved


class Rows:
    """With one antenna and one cyclic guard, which needs no ``layout``, every method returns its input."""

    def __init__(self, n: int, antennas: int, layout: Layout | None) -> None:
        self.n = n
        self.antennas = antennas
        self.layout = layout
        self.length = n if layout is None else layout.length
        self.are_frames = antennas == 1 and layout is None

    def of_received(self, received: Tensor) -> Tensor:
        """``[B, N]`` or ``[B, antennas, N]`` to ``[B·antennas, length]``."""
        if received.shape[1:] != self._shape(self.n) or received.ndim < 2:
            wanted = ", ".join(map(str, self._shape(self.n)))
            raise InputError(f"Received samples have shape {list(received.shape)}: use [frames, {wanted}].")
        return self.embed(received.to(complex_dtype(received.dtype)).flatten(0, -2))

    def of_channel(self, channel: ChannelTaps, frames: int) -> ChannelTaps:
        if channel.gains.shape != (frames, *self._shape(len(channel.delays), self.n)):
            wanted = ", ".join(map(str, (frames, *self._shape("taps", self.n))))
            raise InputError(f"Channel gains have shape {list(channel.gains.shape)}: use [{wanted}].")
        if self.are_frames:
            return channel
        bare = tuple(self.of_channel(taps, frames) for taps in channel.bare)
        return ChannelTaps(self.embed(channel.gains.flatten(0, -3)), channel.delays, bare)

    def as_channel(self, channel: ChannelTaps) -> ChannelTaps:
        """The inverse of :meth:`of_channel`."""
        gains = self.recorded(channel.gains).unflatten(0, (-1, *self._shape()))
        return ChannelTaps(gains, channel.delays, tuple(map(self.as_channel, channel.bare)))

    def grouped(self, channel: ChannelTaps) -> ChannelTaps:
        """Taps with a row for each antenna of each frame, as those of frames."""
        return channel if self.antennas == 1 else channel.grouped(self.antennas)

    def noise_column(self, rows: Tensor, noise_variance: Scalar) -> Tensor:
        """σ² of each frame, ``[B, 1]``."""
        given = noise_variance if isinstance(noise_variance, Tensor) else as_double(noise_variance, rows.device)
        noise = moved(given, rows.device, rows.real.dtype).reshape(-1, 1)
        if len(noise) not in (1, frames := len(rows) // self.antennas):
            raise InputError(f"There are {len(noise)} noise variances: give one, or {frames}.")
        return noise.expand(frames, 1)

    def repeated(self, by_frame: Tensor) -> Tensor:
        return by_frame if self.antennas == 1 else by_frame.repeat_interleave(self.antennas, 0)

    def summed(self, rows: Tensor) -> Tensor:
        return rows if self.antennas == 1 else rows.unflatten(0, (-1, self.antennas)).sum(1)

    def averaged(self, rows: Tensor) -> Tensor:
        return rows if self.antennas == 1 else self.summed(rows) / self.antennas

    def shared(self, rows: Tensor) -> Tensor:
        """The mean over a frame's antennas, in the row of each."""
        return self.repeated(self.averaged(rows))

    def joined(self, rows: Tensor) -> Tensor:
        """A frame's rows side by side, ``[B, antennas·length]``."""
        return rows.reshape(-1, self.antennas * self.length)

    def split(self, joined: Tensor) -> Tensor:
        return joined.reshape(-1, self.length)

    def extend(self, samples: Tensor) -> Tensor:
        return samples if self.layout is None else self.layout.extend(samples)

    def extend_powers(self, powers: Tensor) -> Tensor:
        return powers if self.layout is None else self.layout.extend(powers).abs()

    def in_blocks(self, rows: Tensor, block: "Rows") -> Tensor:
        """``[B·antennas, ..., length]`` in the form of a batch whose frames are the blocks."""
        blocks = self.recorded(rows).unflatten(-1, (-1, block.n)).unflatten(0, (-1, self.antennas))
        return block.embed(blocks.movedim(-2, 1).flatten(0, 2))

    def collect(self, extended: Tensor, phased: bool = True) -> Tensor:
        return extended if self.layout is None else self.layout.collect(extended, phased)

    def embed(self, recorded: Tensor) -> Tensor:
        return recorded if self.layout is None else self.layout.embed(recorded)

    def recorded(self, embedded: Tensor) -> Tensor:
        return embedded if self.layout is None else self.layout.without_guards(embedded)

    def places(self, instants: Tensor) -> Tensor:
        """Where these of the N recorded samples lie in a row."""
        return instants if self.layout is None else self.layout.recorded[instants]

    def over_recorded(self, mean: Tensor) -> Tensor:
        """A mean over a row, as one over its recorded samples."""
        return mean if self.layout is None else mean * (self.length / self.n)

    def _shape(self, *last: object) -> tuple[object, ...]:
        return last if self.antennas == 1 else (self.antennas, *last)

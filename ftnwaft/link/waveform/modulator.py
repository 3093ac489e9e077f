"""What every modulator offers."""

import functools
import inspect
import math
import warnings
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ftnwaft.errors import InputError
from ftnwaft.link.waveform.footprint import TIMES, Footprint, Region, spread_evenly
from ftnwaft.link.waveform.pilot_symbols import PilotSize, PilotSymbols
from ftnwaft.link.waveform.pilots import known_sequence
from ftnwaft.numerics.module_state import module_state
from ftnwaft.numerics.tensors import reverse
from ftnwaft.schema.limits import checked

_WAFT_SETTINGS = ("alpha", "beta")
SINGLE_CARRIER = 0.5
"""A waveform counts as one if it sends more than this share of a symbol's power at one instant."""


class Branch(NamedTuple):
    """One term B_k of a modulator W = Σ B_k, with B_kᴴ·B_k = ``power``·I."""

    power: Tensor | float  # c_k of Algorithm 1, line 2
    spreads: bool = True  # every symbol over the whole frame; otherwise each goes to one instant
    reverses: bool = False  # the order of those instants

    def pool(self, values: Tensor) -> Tensor:
        """The mean over time of ``[..., N]`` for a branch that spreads; otherwise unchanged."""
        return values.mean(-1, keepdim=True) if self.spreads and values.shape[-1] > 1 else values

    def carry(self, variance: Tensor) -> Tensor:
        """|B_k|²·ν, from symbols to samples or back."""
        return self.power * (reverse(variance) if self.reverses else self.pool(variance))

    def region(self, n: int, times: int, device: torch.device) -> Region:
        index = torch.arange(n, device=device)
        if self.spreads:
            return Region(self.power, (1, 1), 0 * index)
        return Region(self.power, (times, 1), (-index % n if self.reverses else index) * times // n)


class Transform:
    """A W with WᴴW = I, on the last axis. Unless it says otherwise it is one branch, which spreads every symbol."""

    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols ``[..., N]`` to time samples ``[..., N]``."""
        raise NotImplementedError

    def adjoint(self, samples: Tensor) -> Tensor:
        """The demodulator Wᴴ."""
        raise NotImplementedError

    def data_part(self, samples: Tensor) -> Tensor:
        """W·Wᴴ·s: the samples without what lies in the pilots' cells."""
        return self.forward(self.adjoint(samples))

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (Branch(1.0),)

    @property
    def concentration(self) -> Tensor | float:
        """The share of a symbol's power that goes to single instants: 1 for a single carrier, 0 for AFDM."""
        return sum(branch.power for branch in self.branches if not branch.spreads)

    def adjoint_of_branches(self, branches: Tensor) -> Tensor:
        """Σ B_kᴴ·z_k.

        Args:
            branches: Time samples `[..., K, N]`: one z_k for each branch.
        """
        return self.adjoint(branches.squeeze(-2))

    def footprint(self, n: int, least_frequencies: int, device: torch.device) -> Footprint:
        """Where in time and frequency the symbols travel.

        Args:
            least_frequencies: How many frequencies across the band describe the channel, 1 or more.
        """
        times = spread_evenly(n, min(n, TIMES), device)
        plain = Footprint(times, None, tuple(branch.region(n, len(times), device) for branch in self.branches))
        each_time = torch.eye(len(times), dtype=torch.float64, device=device).unsqueeze(-1)
        return replace(plain, matrix=plain.symbol_means(each_time)[0])


class Modulator(Transform, nn.Module):
    """Turns a frame of ``n`` symbols into as many time samples. Subclasses write ``forward`` and ``adjoint``.

    It must be unitary: ``forward`` keeps the power, and ``adjoint`` undoes it. Receivers take every symbol to spread
    over the whole frame and band. For the commands, name the class as ``_target_`` in ``DIR/modulator/NAME.yaml``, and
    add ``--config-dir DIR modulator=NAME``. It gets the samples of a block as its first argument. A link with pilot
    symbols calls the constructor again, with those that are left for data.

    Args:
        n: Time samples in a frame without its guards, 4 to 65,536.

    Examples:
        >>> class Scrambled(Modulator):
        ...     def forward(self, symbols):
        ...         return torch.fft.ifft(torch.fft.fft(symbols) * self.chirp())
        ...     def adjoint(self, samples):
        ...         return torch.fft.ifft(torch.fft.fft(samples) * self.chirp().conj())
        ...     def chirp(self):
        ...         return torch.exp(1j * torch.arange(self.n) ** 2)
        >>> from ftnwaft import Link
        >>> link = Link(n=64, modulator=Scrambled(64))
    """

    blocks = 1
    """How many equal parts of the frame have a guard of their own."""
    is_cyclic = True
    """Whether the frame has one guard, which repeats its samples unchanged."""
    has_subcarriers = False
    """Whether each symbol keeps to one DFT bin of a block."""
    pilot_layout: PilotSymbols | None = None
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        """It notes each constructor's arguments, for ``resized``."""
        super().__init_subclass__(**options)
        constructor = cls.__init__

        @functools.wraps(constructor)
        def noting(self: Modulator, *arguments: Any, **named: Any) -> None:
            vars(self).setdefault("_arguments", (arguments, named))
            constructor(self, *arguments, **named)

        cls.__init__ = noting  # type: ignore[method-assign]

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = self.symbol_count = int(checked("link.n", n))

    @property
    def unwrapped(self) -> "Modulator":
        """The modulator that was asked for, inside whatever repeats it or puts pilots between its samples."""
        return self

    def resized(self, n: int) -> Self:
        """The same modulator for ``n`` samples, from its constructor."""
        arguments, named = self._arguments
        given = inspect.signature(self.__init__).bind(*arguments, **named)  # type: ignore[misc]
        try:
            again = type(self)(*arguments, **named)
            if module_state(again) != module_state(self) or set(again.parameters()) != set(self.parameters()):
                raise ValueError("it has values or parameters that its constructor is not given")
            first = next(iter(given.arguments))
            given.arguments[first] = (n, *arguments[1:]) if isinstance(given.arguments[first], tuple) else n
            made = type(self)(*given.args, **given.kwargs)
            if made.n != n:
                raise ValueError("its first argument is not the number of samples")
            made.try_out()
        except (StopIteration, AssertionError, TypeError, ValueError, IndexError, RuntimeError) as error:
            raise InputError(
                f"{type(self).__name__} is needed for {n} samples, and cannot be built again for them "
                f"({str(error) or 'it refuses that number'}). Build it for one block, and use link.pilot=superimposed."
            ) from None
        return made

    @torch.no_grad()
    def try_out(self) -> None:
        """A user's transform may serve only some sizes, such as powers of two."""
        if not type(self).__module__.startswith("ftnwaft."):
            self.adjoint(self.forward(known_sequence("probes", self.symbol_count, self.like_its_own())[None]))

    def like_its_own(self) -> Tensor:
        """An empty complex tensor with the precision and the device of its own."""
        own = next(chain(self.parameters(), self.buffers()), torch.empty(0))
        return own.new_empty(0, dtype=torch.complex128 if own.dtype.to_real() == torch.float64 else torch.complex64)

    def continuation(self, instants: Tensor) -> Tensor:
        """The factor between a block at these instants, which reach into its guard, and its periodic repeat."""
        return torch.ones_like(instants, dtype=torch.complex128)

    def occupied_bins(self, device: torch.device) -> Tensor | None:
        """Which bins of a block's DFT carry a signal, unless all do."""
        return None

    def operator(self, like: Tensor) -> Transform:
        """The same transform for many calls with the precision and device of ``like``, its tables made once."""
        return self

    def warn_if_unfit(self, doppler: float) -> None:
        """For a channel whose Doppler reaches so many cycles a frame."""

    def with_textbook_pilots(self, size: PilotSize) -> "Modulator":
        """A copy that keeps the cells of its literature's pilots free, and so takes fewer symbols."""
        name = type(self.unwrapped).__name__
        raise InputError(f"{name} has no textbook pilots for {self.blocks} block(s) a frame: use link.pilot=runs.")

    def pilot_operator(self, like: Tensor) -> Transform:
        """From the cells in which those are heard."""
        raise NotImplementedError


class Wrapping(Modulator):
    """A modulator around another. The WAFT's settings read and set those of the one inside."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unwrapped, name) if name in _WAFT_SETTINGS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _WAFT_SETTINGS:
            setattr(self.unwrapped, name, value)
        else:
            super().__setattr__(name, value)

    def resized(self, n: int) -> Self:
        raise InputError("This modulator has another link's blocks or pilots: give the one that was built for it.")

    def forward(self, symbols: Tensor) -> Tensor:
        return self.operator(symbols).forward(symbols)

    def adjoint(self, samples: Tensor) -> Tensor:
        return self.operator(samples).adjoint(samples)


def warn_if_chirp_is_slow(setting: str, rate: float, n: int, doppler: float) -> None:
    """AFDM keeps paths of different delay apart while 2N·rate ≥ 2ν + 1."""
    if doppler > (covered := max(0.0, n * abs(rate) - 0.5)) + 1e-9:
        warnings.warn(
            f"The chirp rate covers a Doppler of {covered:.3g} cycles a frame, but the channel has {doppler:.3g}. "
            f"{setting}={(2 * math.ceil(doppler) + 1) / (2 * n):.6g} covers it.",
            stacklevel=4,
        )

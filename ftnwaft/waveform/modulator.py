"""What every modulator offers."""

from typing import NamedTuple

from torch import Tensor, nn

from ftnwaft.limits import checked
from ftnwaft.tensors import reverse


class Branch(NamedTuple):
    """One term B_k of a modulator W = Σ B_k, with B_kᴴ·B_k = ``power``·I."""

    power: Tensor | float
    spreads: bool = True  # every symbol over the whole frame; otherwise each goes to one instant
    reverses: bool = False  # the order of those instants

    def pool(self, values: Tensor) -> Tensor:
        """``[..., N]`` as far as a symbol can tell the instants apart."""
        return values.mean(-1, keepdim=True) if self.spreads else values

    def carry(self, variance: Tensor) -> Tensor:
        """|B_k|²·ν, from symbols to samples or back."""
        return self.power * (reverse(variance) if self.reverses else self.pool(variance))


class Transform:
    """A unitary W on the last axis. Unless it says otherwise it is one branch, which spreads every symbol."""

    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols ``[..., N]`` to time samples ``[..., N]``."""
        raise NotImplementedError

    def adjoint(self, samples: Tensor) -> Tensor:
        """The demodulator Wᴴ, which is also the inverse."""
        raise NotImplementedError

    @property
    def branches(self) -> tuple[Branch, ...]:
        return (Branch(1.0),)

    @property
    def concentration(self) -> Tensor | float:
        """The share of a symbol's power that goes to single instants: 1 for a single carrier, 0 for AFDM."""
        return sum(branch.power for branch in self.branches if not branch.spreads)

    def adjoint_of_branches(self, branches: Tensor) -> Tensor:
        """Σ B_kᴴ·z_k, for ``[..., K, N]`` that holds one z_k a branch."""
        return self.adjoint(branches.squeeze(-2))


class Modulator(Transform, nn.Module):
    """Turns a frame of ``n`` symbols into as many time samples. Subclasses write ``forward`` and ``adjoint``."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = int(checked("link.n", n))

    def operator(self, like: Tensor) -> Transform:
        """The same transform for many calls with the precision and device of ``like``, its tables made once."""
        return self

    def warn_if_unfit(self, doppler: float) -> None:
        """For a channel whose Doppler reaches so many cycles a frame."""

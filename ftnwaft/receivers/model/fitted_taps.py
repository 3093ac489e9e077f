"""A channel that has been fitted as a few fixed filters, each of which fades in its own way."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import power, whole_numbers


@dataclass(frozen=True)
class FittedTaps:
    """H = Σ_q diag(b_q)·F⁻¹·diag(C_q)·F. It acts as ``ChannelTaps`` do, at a cost that the delays do not raise."""

    basis: Tensor  # [Q, N], the b_q: real and orthogonal
    responses: Tensor  # [B, Q, N], the C_q
    delays: tuple[int, ...]
    bare: tuple["FittedTaps", ...] = ()

    @cached_property
    def gains(self) -> Tensor:
        return self._weights.mT @ self.basis

    def gains_at(self, times: Tensor) -> Tensor:
        return self._weights.mT @ self.basis[:, times]

    def scaled(self, factor: Tensor) -> "FittedTaps":
        bare = tuple(taps.scaled(factor) for taps in self.bare)
        return replace(self, responses=self.responses * factor.unsqueeze(-1), bare=bare)

    def forward(self, samples: Tensor) -> Tensor:
        filtered: Tensor = torch.fft.ifft(self.responses * torch.fft.fft(samples).unsqueeze(-2))
        return (filtered * self.basis).sum(-2)

    def adjoint(self, samples: Tensor) -> Tensor:
        total: Tensor = torch.fft.ifft((torch.fft.fft(self.basis * samples.unsqueeze(-2)) * self._conjugates).sum(-2))
        return total

    def mean_power(self) -> Tensor:
        return (power(self.responses).mean(-1) * power(self.basis).mean(-1)).sum(-1, keepdim=True)

    def without_bare(self, rows: Tensor) -> "FittedTaps":
        return FittedTaps(self.basis, self.responses[rows], self.delays)

    @cached_property
    @torch.enable_grad()  # the first call may be one without a gradient
    def _conjugates(self) -> Tensor:
        return self.responses.conj().resolve_conj()

    @cached_property
    def _weights(self) -> Tensor:
        places = whole_numbers(self.delays, self.basis.device) % self.basis.shape[-1]
        weights: Tensor = torch.fft.ifft(self.responses).index_select(-1, places)
        return weights

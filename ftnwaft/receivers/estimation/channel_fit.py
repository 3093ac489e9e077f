"""Fitting r[m] = Σ c_dq·b_q[m]·y[m − d] + w[m], where y is the amplifier's output after the receive filter.

The b_q are Doppler basis functions, and w holds the noise and all that is unknown of the symbols. The c_dq of a delay
share a prior power, which sparse Bayesian learning finds, and a Doppler spectrum.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import (
    Scalar,
    constant,
    phasor,
    positive_inverse,
    power,
    resident,
    smoothed,
    whole_numbers,
)
from ftnwaft.receivers.estimation.doppler_spectra import DopplerSpectra, for_each_delay, tones_within
from ftnwaft.receivers.estimation.tiles import Tiles
from ftnwaft.receivers.model.fitted_taps import FittedTaps
from ftnwaft.receivers.model.transmitter import TransmitterModel

LEAST_DOPPLER = 0.2  # in cycles a frame: below it, even scatter has little more than one degree of freedom
MOST_SPARSITY = 0.4  # a larger one drops delays that are there
CG_STEPS = 2  # for each update, which goes on from the last
LEAST_LEFT = 1e-9  # of a weight's prior variance
_MOST_DELAYS_BY_LU = 100  # which is faster, but not safe for many more
NEIGHBOURS = (1, 2, 3, 4, 3, 2, 1)  # weights over half symbols: a fractional path spreads about so far
LEAKAGE = 1e-3  # of the signal's power, put outside its band by the amplifier; it also keeps the inverse tame


class Evidence(NamedTuple):
    """What the samples say of the channel, tile by tile: ``[B, times, frequencies]``."""

    weights: Tensor  # one over the disturbance
    slope: Tensor  # of the log-likelihood of the disturbance's own power, against H(t, f)
    curvature: Tensor  # the same likelihood's Fisher information


class ChannelFit:
    """The weights c_dq of one batch, ``[B, Q, D]``. Each update goes on from the last.

    Their variances are found by sparse Bayesian learning [Tipping01].
    """

    def __init__(self, transmitter: TransmitterModel, bounds: EstimatedCsi, tiles: Tiles, like: Tensor) -> None:
        n = transmitter.n
        device = like.device
        self.tiles = tiles
        self.phases = 2 if bounds.fractional else 1
        self.reach = bounds.max_delay or 0
        rows = transmitter.rows
        count = len(bounds.delays)
        instants = None if rows.layout is None else rows.layout.recorded_on_cpu
        basis = resident(bounds.basis(rows.n, instants), device, like.dtype)
        self.basis = rows.embed(basis)
        self.shares = power(basis).mean(-1)
        self.weights = like.new_zeros(len(like), len(self.basis), count)
        self.places = constant(tuple(bounds.delays), device, like.real.dtype)
        self.powers = self.counts = like.real.new_full((len(like), 1, count), 1 / count)
        self.sparsity = min(bounds.freedom / rows.n, MOST_SPARSITY)
        """Added to each delay's count. A weak delay hides a symbol too, so a crowded frame drops it sooner."""
        self.spectra: DopplerSpectra | None = None
        # Half-symbol delays overlap too much for a spectrum each: the fit would converge slowly, and on false paths.
        if not bounds.fractional and (bounds.max_doppler or 0) >= LEAST_DOPPLER:
            self.spectra = DopplerSpectra.of_scatter(tones_within(bounds, rows.n, instants), self.weights)
        self.fitted = torch.zeros_like(like.real[:, :1])
        """How many of the weights the samples determine."""
        self.error_power = torch.ones_like(self.fitted)
        """The power of the estimate's error, for a signal of power 1."""
        # A symbol as it leaves the receive filter at each phase, and from that the response of every delay.
        impulse = torch.eye(1, n, dtype=like.dtype, device=device)
        pulses = transmitter.filtered(transmitter.interpolate(impulse), self.phases == 2)
        self.pulse_responses = torch.fft.fft(torch.cat(pulses))
        span = transmitter.pulses.span
        self.delays = tuple(range(-span, self.reach + span + 1)[:n])
        self.combining = self.signals(pulses)[0][:, whole_numbers(self.delays, device) % n]  # [D, combined taps]
        self.steering = self.steering_for(tiles.size)
        self.overlap = (self.steering @ self.steering.mH / tiles.size).detach()

    def steering_for(self, frequencies: int) -> Tensor:
        """The response of each delay with its pulses, ``[D, frequencies]``."""
        steps = torch.arange(frequencies, dtype=torch.float64, device=self.basis.device) / frequencies
        return self.combining @ phasor(-whole_numbers(self.delays, steps.device)[:, None] * steps).to(self.basis.dtype)

    def on_tiles(self, weights: Tensor) -> Tensor:
        """H(t, f)·G(f)."""
        return self.basis[:, self.tiles.times].T @ (weights @ self.steering)

    def fading(self) -> Tensor:
        """``[B, D, N]``."""
        return self.weights.mT @ self.basis

    def taps(self) -> FittedTaps:
        n = self.basis.shape[-1]
        bare = [torch.fft.fft(self.weights[..., phase :: self.phases], n) for phase in range(self.phases)]
        combined = sum(
            (one * pulse for one, pulse in zip(bare[1:], self.pulse_responses[1:], strict=True)),
            bare[0] * self.pulse_responses[0],
        )
        reach = tuple(range(self.reach + 1))
        return FittedTaps(self.basis, combined, self.delays, tuple(FittedTaps(self.basis, one, reach) for one in bare))

    def signals(self, filtered: list[Tensor]) -> Tensor:
        """y at each delay of the grid, ``[B, D, N]``, from the amplifier's ``filtered`` output at each phase."""
        phases = torch.stack(filtered, 1)
        n = phases.shape[-1]
        windows = torch.cat([phases[..., n - self.reach :], phases], -1).unfold(-1, n, 1).flip(2)
        return windows.transpose(1, 2).flatten(1, 2)[:, : self.weights.shape[-1]]

    def arrival(self, weights: Tensor, signals: Tensor) -> Tensor:
        return ((weights @ signals) * self.basis).sum(1)

    def update(self, signals: Tensor, error: Tensor, known: Tensor, evidence: Evidence) -> Tensor:
        """A Newton step by a few conjugate gradients, for ``signals`` of the power ``known``.

        It returns what is left of ``error``, which is in tiles.
        """
        tiles = self.tiles
        at_tiles = self.basis[:, self.tiles.times]

        def gathered(samples: Tensor, on_tiles: Tensor) -> Tensor:
            weighted = tiles.join(evidence.weights * samples)
            direct = (weighted.conj().unsqueeze(1) * self.basis) @ signals.mT
            return direct.conj() + (at_tiles @ (on_tiles * tiles.samples)) @ self.steering.mH

        preconditioned = self._preconditioner(known.unsqueeze(-1) * evidence.weights + evidence.curvature)
        residual = gathered(error, evidence.slope) - self._held(self.weights)
        direction = torch.zeros_like(residual)
        energy = torch.ones_like(self.powers[..., :1])
        for step in range(CG_STEPS):
            descent = preconditioned(residual)
            energy, previous = _inner(residual, descent), energy
            direction = descent + energy / (previous + 1e-20) * direction
            change = tiles.split(self.arrival(direction, signals))
            response = self.on_tiles(direction)
            bend = (evidence.weights * power(change) + evidence.curvature * tiles.samples * power(response)).sum(
                (1, 2), keepdim=True
            )
            held = self._held(direction)
            length = energy / (bend + _inner(direction, held) + 1e-20)
            self.weights = self.weights + length * direction
            error = error - length * change
            if step < CG_STEPS - 1:
                residual = residual - length * (gathered(change, evidence.curvature * response) + held)
        return error

    def expect(self, decay: Scalar) -> None:
        """Start from powers that fall by ``decay`` for each symbol of delay."""
        self.powers = (-decay * self.places).softmax(-1).expand_as(self.powers)

    def learn_prior(self, pooling: Scalar, power_floor: Tensor, decay: Scalar) -> None:
        """MacKay's update. ``pooling`` shares it among neighbours, and ``power_floor`` lets a dropped delay return.

        Late delays are weaker on real channels, so they return the less easily, by ``decay`` for each symbol.
        """
        energies = power(self.weights).sum(1)
        if self.spectra:
            energies = (self.weights.conj() * for_each_delay(self.spectra.precision, self.weights)).real.sum(1)
            self.spectra = self.spectra.learned(self.weights * self.powers.rsqrt())
        parts = torch.stack([energies, self.counts + self.sparsity])
        powers = parts[0] / parts[1]
        if self.phases == 2:
            energies, counts = smoothed(parts, NEIGHBOURS)
            powers = powers + pooling * (energies / counts - powers)
        self.powers = (powers.clamp_max(4) + power_floor * torch.exp(-decay * self.places) + 1e-12).unsqueeze(1)

    def _held(self, weights: Tensor) -> Tensor:
        """The prior's precision times these weights."""
        return (for_each_delay(self.spectra.precision, weights) if self.spectra else weights) / self.powers

    def _preconditioner(self, information: Tensor) -> Callable[[Tensor], Tensor]:
        """A product with nearly the weights' covariance. It also sets the counts and the error's power.

        The samples couple the delays of each basis function, and a Doppler spectrum the basis functions of each delay.
        So the covariance that holds for scatter is reshaped, delay by delay, to that for the learned spectrum.
        """
        covariance, left = self._covariance(information)

        def across_delays(residual: Tensor) -> Tensor:
            return (covariance @ residual.unsqueeze(-1)).squeeze(-1)

        if not self.spectra:
            self._take_stock(1 - left, covariance)
            return across_delays
        left = left.clamp(LEAST_LEFT, 1)
        self.spectra = self.spectra._replace(information=1 / left.mT - 1)
        of_each_delay = self.spectra.posterior_covariance()
        shrinkage = of_each_delay.diagonal(0, -2, -1).real.mT / left
        spread = shrinkage.sqrt()
        self._take_stock(shrinkage * (1 - left), covariance * (spread.unsqueeze(-1) * spread.unsqueeze(-2)))
        shaping = torch.linalg.cholesky_ex(of_each_delay).L * left.mT.rsqrt().unsqueeze(-2)
        return lambda residual: for_each_delay(shaping, across_delays(for_each_delay(shaping.mH, residual)))

    def _take_stock(self, determined: Tensor, covariance: Tensor) -> None:
        """From the share of each weight that the samples have ``determined``, and the ``covariance`` that is left."""
        self.counts = determined.clamp_min(1e-6).sum(1)
        self.fitted = self.counts.sum(-1, keepdim=True)
        self.error_power = ((covariance * self.overlap).real.sum((-2, -1)) @ self.shares).unsqueeze(-1).clamp_min(0)

    @torch.no_grad()
    def _covariance(self, information: Tensor) -> tuple[Tensor, Tensor]:
        """Nearly that of the weights if all delays hold scatter, ``[B, Q, D, D]``, and its diagonal over the prior's.

        The signal is close to white and the b_q are orthogonal, so the Gram matrix is close to one D × D block for
        each q, and these differ only by a factor.
        """
        by_frequency = (information * self.tiles.samples).sum(1, keepdim=True)
        gram = (self.steering.conj() * by_frequency) @ self.steering.T
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        spread = self.powers.sqrt()
        outer = (spread.mT * spread).unsqueeze(1)
        scaled = (gram + LEAKAGE * by_frequency.sum(-1, keepdim=True) * identity).unsqueeze(1) * outer
        scaled = scaled * self.shares[:, None, None] + identity
        inverse = (
            positive_inverse(scaled) if len(identity) > _MOST_DELAYS_BY_LU else torch.linalg.inv_ex(scaled).inverse
        )
        return inverse * outer, inverse.diagonal(0, -2, -1).real


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((1, 2), keepdim=True)

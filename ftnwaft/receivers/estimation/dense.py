"""The channel estimator of ``csi.estimator=dense``, which stored runs and models may have been made with."""

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.fractional import grid_taps
from ftnwaft.receivers.estimation.interface import Estimate, Estimator
from ftnwaft.receivers.estimation.whitening import whitened
from ftnwaft.receivers.model.messages import Beliefs, Gaussian
from ftnwaft.receivers.model.observation import Values
from ftnwaft.receivers.model.transmitter import TransmitterModel
from ftnwaft.tensors import mean_power, power, resident, smoothed

_FIRST_UPDATES = 3  # before a detector has run
_LEAST_RESIDUAL = 1e-8  # keeps a noiseless frame finite
_LEAST_NOISE_SHARE = 0.07  # of the residual: below that, noise cannot be told from the unknown symbols
_REVIVAL = 0.1  # of the weakest power that can be seen: added to every delay, so that a dropped one can return
_WHITEN_ABOVE = 0.3  # the symbols' variance
_NEIGHBOURS = (1, 2, 3, 4, 3, 2, 1)  # weights over half symbols, for pooling the delays' powers
_POSTERIOR_SHARES = (0.25, 0.0, 0.0)  # by attempt: the extrinsic beliefs alone converge more slowly, but rarely lock


class DenseEstimator(Estimator):
    """Sparse Bayesian learning of r[m] = Σ c_dq·b_q[m]·u[m − d] + w[m], for one batch of frames.

    u is the amplifier's expected output after the receive filter, b_q are Doppler basis functions, and w holds
    the noise and all that is unknown of the symbols. The c_dq of a delay share a prior power. It is learned
    along with the power of w, and both carry over from one call to the next.
    """

    def __init__(self, transmitter: TransmitterModel, bounds: EstimatedCsi, received: Tensor, attempt: int = 0) -> None:
        super().__init__(transmitter, received, attempt)
        self.n = transmitter.n
        self.bounds = bounds
        received = self.received
        self.basis = resident(bounds.basis(self.n), received.device, received.dtype)
        level = mean_power(received).detach()
        self.level = torch.where(level > 0, level, 1.0)
        self.residual = torch.ones_like(level)
        self.delay_powers = level.new_full((len(received), len(bounds.delays)), 1 / len(bounds.delays))
        self.updates = _FIRST_UPDATES

    def start(self, symbols: Gaussian, values: Values) -> None:
        self.found = self.fit(symbols)

    def refine(self, beliefs: Beliefs, values: Values) -> None:
        """From a blend of the beliefs.

        The posterior has been fitted to the last estimate and would only confirm it. The extrinsic prior has
        not, but says little about dense constellations at first.
        """
        pairs = zip(
            *(Gaussian(one.mean, one.variance.mean(-1, keepdim=True)) for one in beliefs[:2] if one), strict=True
        )
        self.found = self.fit(Gaussian(*(a.lerp(b, _POSTERIOR_SHARES[self.attempt]) for a, b in pairs)))

    def estimate(self) -> Estimate:
        return self.found

    def fit(self, symbols: Gaussian) -> Estimate:
        """The channel, given the symbols' means ``[B, N]`` and their variance ``[B, 1]``."""
        n = self.n
        target = self.received * self.level.rsqrt()
        signals, distortion_left = self.delayed_signals(symbols)
        columns = (signals.unsqueeze(2) * self.basis).flatten(1, 2)
        known = mean_power(signals[:, 0]).detach()
        unknown = symbols.variance.clamp_max(1) + self.transmitter.distortion_ratio * distortion_left
        symbol_variance = symbols.variance.detach().clamp_max(1)
        problem = (columns, target)
        if self.attempt == len(_POSTERIOR_SHARES) - 1:
            problem = whitened(columns, target, self.bounds.max_delay or 0, symbol_variance > _WHITEN_ABOVE)
        weights, fitted_count = self.regress(*problem, known, symbol_variance)
        fading = weights.unflatten(1, (-1, len(self.basis))) @ self.basis
        channel = grid_taps(fading, bool(self.bounds.fractional), self.transmitter.pulses)
        fit = (weights.unsqueeze(1) @ columns).squeeze(1)
        channel_power = channel.mean_power()
        # Soft symbols shrink towards zero, so least squares overestimates the gain. It cannot exceed what arrived.
        shrink = (mean_power(fit) + channel_power * unknown).clamp_min(1).rsqrt()
        self.residual = _residual(target - shrink * fit, fitted_count)
        noise = self.residual - (channel_power * shrink.square() * unknown).detach()
        noise = noise.maximum(_LEAST_NOISE_SHARE * self.residual)
        error = self.residual * fitted_count / (n * known)
        scale = shrink * self.level.sqrt() / self.transmitter.gain
        noise, error = (noise * self.level)[:, 0], (error * self.level)[:, 0]
        return Estimate(channel.scaled(scale), noise, noise + error, fading * scale.unsqueeze(-1))

    def delayed_signals(self, symbols: Gaussian) -> tuple[Tensor, Tensor]:
        """u at each delay of the grid ``[B, delays, N]``, and the share of the distortion that it leaves out."""
        transmitter = self.transmitter
        samples = transmitter.modulator.forward(symbols.mean)
        distortion, left = transmitter.expected_distortion(samples, symbols.variance)
        phases = transmitter.filtered(transmitter.shaped(samples) + distortion, halves=bool(self.bounds.fractional))
        return self.bounds._delayed(phases), left

    def regress(self, columns: Tensor, target: Tensor, known: Tensor, symbol_variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of the c_dq, and how many of them the samples determine, ``[B, 1]``."""
        conjugate = columns.conj()
        shape = (-1, len(self.basis))
        # The columns are nearly dependent on a half-symbol grid, which single precision cannot factor.
        gram, matched = ((conjugate @ other).to(torch.complex128) for other in (columns.mT, target.unsqueeze(-1)))
        identity = torch.eye(gram.shape[-1], dtype=torch.float64, device=gram.device)
        rounding = torch.finfo(target.dtype).eps * self.n
        self.delay_powers = self.delay_powers + _REVIVAL * self.residual / (self.n * known)
        for _ in range(self.updates):
            noise = self.residual.maximum(self.delay_powers.sum(1, keepdim=True) * known * rounding / 64)
            spread = (self.delay_powers / noise).repeat_interleave(len(self.basis), 1).double().sqrt().unsqueeze(-1)
            inverse = torch.linalg.inv_ex(spread * gram * spread.mT + identity).inverse
            weights = (spread * (inverse @ (spread * matched))).squeeze(-1).to(target.dtype)
            with torch.no_grad():
                counts = (
                    (1 - inverse.diagonal(0, 1, 2).real).clamp(1e-12, 1).to(known.dtype).unflatten(1, shape).sum(-1)
                )
                self.delay_powers = self.learn_powers(
                    power(weights).unflatten(1, shape).sum(-1), counts, symbol_variance
                )
                fitted_count = counts.sum(1, keepdim=True)
                self.residual = _residual(target - (weights.unsqueeze(1) @ columns).squeeze(1), fitted_count)
        self.updates = 1
        return weights, fitted_count

    def learn_powers(self, energies: Tensor, counts: Tensor, symbol_variance: Tensor) -> Tensor:
        """MacKay's update. While the symbols are in doubt, a fine grid pools neighbours so as not to fit them."""
        powers = energies / counts
        if self.bounds.fractional:
            pooled = [smoothed(part, _NEIGHBOURS) for part in (energies, counts)]
            powers = torch.lerp(powers, pooled[0] / pooled[1], symbol_variance.sqrt())
        return powers.clamp_max(4)


def _residual(error: Tensor, fitted_count: Tensor) -> Tensor:
    """The power of w: the fit has taken a part of it with it."""
    n = error.shape[-1]
    return (mean_power(error.detach()) * n / (n - fitted_count).clamp_min(1)).clamp_min(_LEAST_RESIDUAL)

"""The estimator of ``csi.estimator=short_frame``, for frames with few symbols for each unknown of their channel.

There a change of the channel and a change of the symbols look much alike. The joint estimator takes the two in turns,
so each seems surer than it is, and they lock. This one keeps their full covariance (``bilinear``), and runs expectation
propagation [Minka] on the symbols with the channel integrated out. Its cost grows as N³. A detector gets only the
channel, the amplifier and the noise that it ends with.
"""

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.fractional import grid_taps
from ftnwaft.receivers.estimation.amplifier_fit import term_precision
from ftnwaft.receivers.estimation.bilinear import Step, Symbols, Unknowns, newton_step, symbols_given_weights
from ftnwaft.receivers.estimation.interface import Estimate, Estimator
from ftnwaft.receivers.estimation.path_prior import PathPrior
from ftnwaft.receivers.model.messages import MIN_VARIANCE, Gaussian, damp
from ftnwaft.receivers.model.observation import Values
from ftnwaft.receivers.model.transmitter import LearnedTransmitter, TransmitterModel
from ftnwaft.tensors import mean_power

# Set by hand on random links with short frames. Beliefs that sharpen faster than the errors fall lock the frame, so
# the first five all slow them down.
DAMPING = 0.3
MAX_FEEDBACK = 0.95  # of a symbol's own message in its posterior; see ``ep``
UNCERTAINTY_GAIN = 1.3  # on what the channel's uncertainty adds to a symbol's variance, which is only its first order
VARIANCE_GAIN = 1.2  # on the whole variance of a message
NOISE_STEP = 0.5  # the exponent of the noise's update
GAUSSIAN_UPDATES = 8  # before the constellation is used; the amplifier joins half-way
UPDATES = 58
FIRST_NOISE = 0.3  # of the received power
LEAST_NOISE = 1e-6  # the model's own error is about as large
POWER_FLOOR = 0.03  # under each delay's power, as a share of the weakest that can be seen
STRAY_SHARE = 0.1  # of the symbols' variance, which counts as noise for that


class ShortFrameEstimator(Estimator):
    """It works in double precision, on the recorded samples scaled to a power of 1."""

    def __init__(self, transmitter: TransmitterModel, bounds: EstimatedCsi, received: Tensor, attempt: int = 0) -> None:
        super().__init__(transmitter, received, attempt)
        rows = self.rows
        self.bounds = bounds
        samples = rows.recorded(self.received).detach().to(torch.complex128).reshape(-1, rows.antennas * rows.n)
        level = mean_power(samples)
        self.level = torch.where(level > 0, level, 1.0)
        self.samples = samples * self.level.rsqrt()
        recorded = torch.arange(rows.n, device="cpu") if rows.layout is None else rows.layout.recorded_on_cpu
        self.basis = bounds.basis(rows.n, recorded).to(samples.device, samples.dtype)
        self.sent_power = transmitter.fill + mean_power(transmitter.pilot).detach().double()
        instants = recorded.to(samples.device, torch.float64)
        self.prior = PathPrior(bounds, self.basis, instants, len(samples), 1 / self.sent_power)
        self.weights = samples.new_zeros(len(samples), rows.antennas, len(bounds.delays), len(self.basis))
        self.noise = torch.full_like(level, FIRST_NOISE)
        self.error_power = torch.ones_like(level)

    @torch.no_grad()
    def start(self, symbols: Gaussian, values: Values) -> None:
        transmitter = self.transmitter
        each_symbol = torch.eye(transmitter.symbol_count, dtype=self.received.dtype, device=self.received.device)
        responses = self._at_each_delay(transmitter._linear(transmitter.modulator.forward(each_symbol)))
        responses = responses.permute(2, 1, 0).contiguous()
        belief = Gaussian(symbols.mean.to(self.samples.dtype), symbols.variance.double().expand(symbols.mean.shape))
        posterior = belief
        for update in range(UPDATES):
            message = self._update(responses, belief, posterior, with_amplifier=update >= GAUSSIAN_UPDATES // 2)
            if update >= GAUSSIAN_UPDATES:
                posterior = Gaussian(*transmitter.constellation.posterior(*message))
                belief = damp(_extrinsic(posterior, message), belief, self.noise.new_tensor(DAMPING))

    def estimate(self) -> Estimate:
        rows = self.rows
        scale = self.level.sqrt() / self.transmitter.gain
        fading = (self.weights @ self.basis * scale[..., None, None]).flatten(0, 1)
        fading = rows.embed(fading.to(self.received.dtype))
        taps = grid_taps(fading, bool(self.bounds.fractional), self.transmitter.pulses)
        noise, error = ((one * self.level)[:, 0].to(fading.real.dtype) for one in (self.noise, self.error_power))
        return Estimate(rows.as_channel(taps), noise, noise + error, fading)

    def _update(self, responses: Tensor, belief: Gaussian, posterior: Gaussian, with_amplifier: bool) -> Gaussian:
        """One step on all that is unknown. It returns what the samples say of each symbol apart from its ``belief``.

        ``responses`` ``[N, D, symbols]`` are those of each symbol at each delay. The distortion is rebuilt from the
        ``posterior``, and what is left of it counts as more variance of the symbols.
        """
        doubt = posterior.variance.mean(-1, keepdim=True)
        distortion, left, terms = self._rebuilt_distortion(posterior.mean, doubt)
        variance = belief.variance + left
        sent = self._at_each_delay(self.transmitter.shaped(self._modulated(belief.mean)) + distortion)
        fading = self.weights @ self.basis
        matrix = torch.einsum("badn,ndm->banm", fading, responses).flatten(1, 2)
        residual = self.samples - torch.einsum("badn,bdn->ban", fading, sent).flatten(1)
        symbols = symbols_given_weights(matrix, residual, variance, self.noise)

        sent = sent + torch.einsum("ndm,bm->bdn", responses, symbols.change)
        by_amplifier = torch.einsum("badn,btdn->btan", fading, terms if with_amplifier else terms[:, :0]).flatten(2)
        unknowns = self._unknowns(responses, symbols, sent, by_amplifier)
        step = newton_step(symbols, unknowns, self.noise)
        self._take(step, doubt)

        own_variance = symbols.covariance.diagonal(0, 1, 2).real
        fitted = (1 - (own_variance + step.added_variance) / variance).sum(-1, keepdim=True)
        fitted = fitted + (1 - (step.covariance * unknowns.precision.mT).real.sum(-1)).sum(-1, keepdim=True)
        found = step.error_energy / (self.samples.shape[-1] - fitted).clamp_min(0.5)
        self.noise = (self.noise * (found / self.noise).clamp(0.1, 10) ** NOISE_STEP).clamp(LEAST_NOISE, 1)

        missed = ((own_variance + UNCERTAINTY_GAIN * step.added_variance) / variance).clamp_max(0.999)
        mean = belief.mean + step.symbol_change / (1 - missed)
        return Gaussian(mean, VARIANCE_GAIN * (variance * missed / (1 - missed) + left))

    def _rebuilt_distortion(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its waveform, the power that this leaves, and a learned amplifier's terms ``[B, terms, D, N]``."""
        transmitter = self.transmitter
        samples = self._modulated(symbols)
        variance = variance.to(samples.real.dtype)
        if isinstance(transmitter, LearnedTransmitter):
            terms, share = transmitter.expected_terms(samples, variance)
            distortion = (self._by_frame(transmitter.weights).unsqueeze(1) @ terms).squeeze(1)
            delayed = self._at_each_delay(terms)
        else:
            distortion, share = transmitter.expected_distortion(samples, variance)
            delayed = self.samples.new_zeros(len(samples), 0, len(self.bounds.delays), self.rows.n)
        return distortion, (transmitter.by_frame(transmitter.distortion_ratio) * share).double(), delayed

    def _unknowns(self, responses: Tensor, symbols: Symbols, sent: Tensor, by_amplifier: Tensor) -> Unknowns:
        frames, antennas, _, functions = self.weights.shape
        count = self.weights.shape[1:].numel()
        size = count + by_amplifier.shape[1]
        precision = self.samples.new_zeros(frames, size, size)
        _blocks(precision[:, :count, :count], functions).copy_(self.prior.precision.repeat(1, antennas, 1, 1))
        # A stronger channel would also bring more of the symbols' uncertainty, which the samples must bear out.
        scatter = torch.unflatten(symbols.matrix @ symbols.covariance, 1, (antennas, -1))
        slope = -torch.einsum("banm,ndm->badn", scatter, responses.conj()) @ self.basis.mH / self.noise[..., None, None]
        slope = (slope - (self.prior.precision.unsqueeze(1) @ self.weights.unsqueeze(-1)).squeeze(-1)).flatten(1)
        transmitter = self.transmitter
        if size > count and isinstance(transmitter, LearnedTransmitter):
            own = self._by_frame(term_precision(transmitter.prior_variances, beside_a_fit=True))
            precision[:, count:, count:] = own.diag_embed()
            slope = torch.cat([slope, -own * self._by_frame(transmitter.weights - transmitter.prior_weights)], 1)
        return Unknowns((sent.unsqueeze(2) * self.basis).flatten(1, 2), by_amplifier, precision, slope)

    def _take(self, step: Step, doubt: Tensor) -> None:
        count = self.weights.shape[1:].numel()
        self.weights = self.weights + step.change[:, :count].view_as(self.weights)
        covariance = _blocks(step.covariance[:, :count, :count], len(self.basis))
        covariance = torch.unflatten(covariance, 1, (self.rows.antennas, -1))
        errors = covariance.diagonal(0, -2, -1).real @ mean_power(self.basis)
        self.error_power = self.sent_power * errors.sum(2).mean(1).clamp_min(0)
        power_floor = POWER_FLOOR * (self.noise + STRAY_SHARE * doubt) / self.rows.n
        self.prior.learn(self.weights, covariance, doubt.sqrt().clamp_max(1), power_floor)
        transmitter = self.transmitter
        if step.change.shape[-1] > count and isinstance(transmitter, LearnedTransmitter):
            change = self.rows.repeated(step.change[:, count:]).to(transmitter.weights.dtype)
            variances = self.rows.repeated(step.covariance.diagonal(0, 1, 2).real[:, count:])
            self.transmitter = transmitter.with_weights(transmitter.weights + change, variances.to(change.real.dtype))

    def _modulated(self, symbols: Tensor) -> Tensor:
        return self.transmitter.modulator.forward(symbols.to(self.received.dtype))

    def _at_each_delay(self, waveform: Tensor) -> Tensor:
        """An oversampled waveform as it is recorded through each delay of the grid, ``[..., D, N]``."""
        phases = self.transmitter.filtered(waveform, halves=bool(self.bounds.fractional))
        return self.rows.recorded(self.bounds._delayed(phases)).to(self.samples.dtype)

    def _by_frame(self, by_row: Tensor) -> Tensor:
        return by_row[:: self.rows.antennas]


def _extrinsic(posterior: Gaussian, message: Gaussian) -> Gaussian:
    """Each symbol by itself: on a short frame, one variance for all loses what makes some of them sure."""
    share = (posterior.variance / message.variance).clamp_max(MAX_FEEDBACK)
    mean = (posterior.mean - share * message.mean) / (1 - share)
    return Gaussian(mean, posterior.variance / (1 - share) + MIN_VARIANCE)


def _blocks(matrix: Tensor, size: int) -> Tensor:
    """A view ``[B, blocks, size, size]`` of those on its diagonal."""
    split = torch.unflatten(torch.unflatten(matrix, 2, (-1, size)), 1, (-1, size))
    return split.diagonal(0, 1, 3).permute(0, 3, 1, 2)

"""Estimating the channel, the noise and the amplifier between a receiver's passes, from pilots that are free of data.

The symbols' means and the pilots go through the transmitter. That signal, delayed and turned by each pair of shapes, is
one column of a regularised least squares. Each cell counts by one over what disturbs it: the noise, and what is unknown
of the symbols and their distortion, through the channel as far as it is known.

The first fit has the pilots' cells alone. Later ones take all cells, with the means of the posterior: see ``echo``. The
noise is always measured in the pilots' cells, as wrong symbols that seem certain would hide it in the others.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import mean_power, power
from ftnwaft.receivers.estimation import echo
from ftnwaft.receivers.estimation.amplifier_fit import Cells, fit_amplifier_terms
from ftnwaft.receivers.estimation.block_equations import (
    Equations,
    equations,
    equations_in,
    fitted,
    fitted_variance,
    local_weights,
)
from ftnwaft.receivers.estimation.interface import Batch, Estimate, Estimator
from ftnwaft.receivers.estimation.scattering import Posterior, Scattering
from ftnwaft.receivers.estimation.shapes import shapes_for
from ftnwaft.receivers.estimation.slot_cells import SlotCells, bins
from ftnwaft.receivers.estimation.slot_signal import Sent, expected_signal
from ftnwaft.receivers.model.messages import Gaussian
from ftnwaft.receivers.model.transmitter import LearnedTransmitter

FIRST_FITS = 3  # on the pilots alone; each improves the prior, the noise and the cells' weights for the next
FIRST_NOISE = 0.01  # of the received power
FIRST_SPREAD = 0.25  # of the longest delay
LEAST_NOISE = 1e-6  # of the received power; the shapes' own error is about as large
MOST_NOISE_FALL = 10  # in one step
STRAY_DISTORTION = 0.5  # its density beside the signal's band, over its mean
AMPLIFIER_STEPS = 2
UNSEEN_ERROR = 2.5  # a later fit also follows wrong symbols, so its error is about so many times its covariance


class SlotEstimator(Estimator):
    """Powers are relative to each frame's received one."""

    between_passes = True
    bounds: EstimatedCsi
    error_power: Tensor  # of the fitted channel, for a signal of power 1
    motion_share: Tensor  # of that, which changes within a block

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.shapes = shapes = shapes_for(self.transmitter, self.bounds, self.samples)
        self.cells = SlotCells(self.transmitter, self.bounds)
        level = self.rows.shared(self.rows.over_recorded(mean_power(self.samples))).detach()
        self.level = torch.where(level > 0, level, 1.0)
        self.target = self.cells.blocks(self.rows.recorded(self.samples.detach() * self.level.rsqrt()))
        self.sent_power = (self.transmitter.fill + mean_power(self.transmitter.pilot)).detach()
        profile = (-shapes.delays / (FIRST_SPREAD * (self.bounds.max_delay or 0) + 1)).softmax(0) / self.sent_power
        jakes = torch.full_like(shapes.tones[0].real, 1 / shapes.tones.shape[1])
        self.prior = Scattering(profile.expand(len(level), -1), jakes.expand(len(level), -1))
        self.weights = shapes.paths.new_zeros(len(level), len(shapes.tones), len(shapes.paths))
        self.noise = torch.full_like(level, FIRST_NOISE)
        self._take_error((shapes.tones * jakes / self.sent_power @ shapes.tones.mH).expand(len(level), -1, -1))
        if batch.last:
            self._restore({name: one.flatten(0, 1) for name, one in batch.last.state.items()})

    @torch.no_grad()
    def estimate(self, belief: Gaussian, last: Estimate | None) -> Estimate:
        """The ``belief`` may have a variance for each symbol."""
        if last is None:
            self._fit_to_pilots(belief)
        else:
            self._fit_to_all(*self._expected(belief))
        return self._result(1.0 if last is None else UNSEEN_ERROR)

    def _expected(self, belief: Gaussian) -> tuple[Sent, Tensor]:
        """With the fit's columns in the pilots' cells."""
        sent = expected_signal(self.transmitter, self.shapes, self.cells, Gaussian(*map(self.rows.repeated, belief)))
        return sent, self.cells.columns(self.shapes, sent.signals)

    def _fit_to_pilots(self, belief: Gaussian) -> None:
        cells = self.cells
        sent, columns = self._expected(belief)
        heard = cells.of_pilots(self.target)
        for number in range(FIRST_FITS):
            weights = self._pilot_weights(sent)
            if number and sent.terms is not None and cells.layout.in_time:  # a run shows its own distortion
                in_time = torch.zeros_like(self.target.real).scatter_add(
                    -1, cells.heard.places.expand_as(weights), weights
                )
                gain = self.prior.delay_powers.sum(-1).to(weights.dtype)[:, None, None] / cells.layout.share
                self._fit_amplifier(sent.terms, cells.in_time, self.target - self._arrived(sent), in_time, gain)
                sent, columns = self._expected(belief)
            found = self._solve(equations(columns, heard, weights))
            self.prior = self.prior.learned(self.shapes, found, self.rows.shared)
            self._measure_noise(columns, heard, weights, found)

    def _fit_to_all(self, sent: Sent, columns: Tensor) -> None:
        """One Newton step on the likelihood."""
        cells, data = self.cells, self.cells.heard.data_bins
        gain = torch.add(*self._gains())
        disturbance = (self.noise + self.error_power * self.sent_power).unsqueeze(-1) + self._distortion(sent, gain)
        snr = self.rows.antennas * self.rows.shared(gain / disturbance)
        if self.transmitter.has_subcarriers:
            variance, most = echo.variance_on_subcarriers(sent.variance, data), echo.MOST_ECHO_ON_SUBCARRIERS
        else:
            variance, most = echo.variance_of_spread_symbols(sent.variance, data, snr), echo.MOST_ECHO
        arrived = self._arrived(sent)
        error = bins(self.target - arrived)
        kept = 1 - (variance * snr).clamp_max(most) / self.rows.antennas
        bias = echo.shrinkage(error, bins(arrived), disturbance, variance, snr, data)
        weights, pilot_weights = kept / disturbance, self._pilot_weights(sent)
        step = equations_in(bins, self.shapes, sent.signals, (error - bias) / kept, weights)
        if cells.layout.in_time:  # the bins' weights miss how clean these cells are
            more = (pilot_weights - weights.mean(-1, keepdim=True)).relu()
            step = step.plus(equations(columns, cells.of_pilots(self.target - arrived), more))
        so_far = local_weights(self.shapes, self.weights).flatten(2).unsqueeze(-1)
        found = self._solve(step._replace(matched=step.matched + (step.gram.to(so_far.dtype) @ so_far).squeeze(-1)))
        self.prior = self.prior.learned(self.shapes, found, self.rows.shared)
        target = self.target
        if sent.terms is not None:
            error = bins(target - self._arrived(sent)) - bias
            target = target - torch.fft.ifft(
                self._fit_amplifier(sent.terms, cells.in_bins, error, weights, gain), norm="ortho"
            )
        self._measure_noise(columns, cells.of_pilots(target), pilot_weights, found)

    def _arrived(self, sent: Sent) -> Tensor:
        return (sent.signals * self.cells.blocks(self.shapes.gains(self.weights)).transpose(1, 2)).sum(2)

    def _pilot_weights(self, sent: Sent) -> Tensor:
        """One over the noise and all that arrives of what is unknown, in the pilots' cells."""
        cells = self.cells
        if cells.layout.in_time:
            powers = self.prior.delay_powers.to(self.level.dtype)
            profile, in_time = powers @ self.shapes.path_powers, self.rows.extend_powers(sent.in_time)
            echoes = torch.fft.ifft(torch.fft.fft(profile) * torch.fft.fft(in_time)).real.relu()
            unknown = cells.picked(cells.blocks(self.rows.recorded(echoes)))
        else:
            steady, moving = self._gains()
            of_data = steady * sent.variance + moving * sent.sent_variance
            unknown = cells.picked(of_data + self._distortion(sent, steady + moving))
        return cells.heard.used / (self.noise.unsqueeze(-1) + unknown)

    def _distortion(self, sent: Sent, gain: Tensor) -> Tensor:
        """What arrives in each bin of that which is not rebuilt. It also fills those that the pulses leave empty."""
        stray = self.prior.delay_powers.sum(-1).to(gain.dtype)[:, None, None] * (1 - self.shapes.passed)
        return sent.distortion * (gain + STRAY_DISTORTION * stray)

    def _gains(self) -> tuple[Tensor, Tensor]:
        """The mean |H|² in each bin: of the channel's mean over the block, and of its motion about that."""
        shapes = self.shapes
        local = local_weights(shapes, self.weights).to(self.samples.dtype) @ shapes.responses
        steady = power((local * shapes.local.mean(-1, keepdim=True)).sum(-2))
        moving = (power(local).sum(-2) - steady).relu()
        error, of_motion = self.error_power.unsqueeze(-1), self.motion_share.unsqueeze(-1)
        return steady + error * (1 - of_motion), moving + error * of_motion

    def _solve(self, by_block: Equations) -> Posterior:
        shapes = self.shapes
        found = self.prior.posterior(shapes, *by_block.of_slot(shapes))
        self.weights = found.weights
        self._take_error(found.covariance.flatten(3) @ shapes.overlap.flatten())
        return found

    def _take_error(self, covariance: Tensor) -> None:
        """From the ``covariance`` ``[rows, Q, Q]`` of the channel's error over the Doppler shapes."""
        error = covariance.diagonal(0, 1, 2).real.sum(-1, keepdim=True).clamp_min(1e-30)
        steady = (covariance.real * self.shapes.steadiness).sum((1, 2)).unsqueeze(-1)
        self.error_power = error.to(self.level.dtype)
        self.motion_share = (1 - steady / error).clamp(0, 1).to(self.level.dtype)

    def _measure_noise(self, columns: Tensor, heard: Tensor, weights: Tensor, found: Posterior) -> None:
        """One step of Fisher scoring. A variance cannot be negative, so it stays above its standard error."""
        error = heard - fitted(self.shapes, columns, found.weights)
        free = (1 - weights * fitted_variance(self.shapes, columns, found.covariance)).clamp(0.01, 1)
        slope = self.rows.shared((weights * (weights * power(error) - free)).sum((1, 2))).unsqueeze(-1)
        information = self.rows.shared((weights * free).square().sum((1, 2))).unsqueeze(-1)
        noise = (self.noise + slope / information).maximum((self.rows.antennas * information).rsqrt())
        self.noise = noise.to(self.noise.dtype).maximum(self.noise / MOST_NOISE_FALL).clamp(LEAST_NOISE, 1)

    def _fit_amplifier(self, terms: Tensor, cells: Cells, error: Tensor, weights: Tensor, gain: Tensor) -> Tensor:
        """It returns what the new weights add to the cells."""
        assert isinstance(self.transmitter, LearnedTransmitter)
        channel = self.rows.of_channel(self.rows.grouped(self.shapes.channel(self.weights)), len(self.received))
        information = (weights * gain).sum((1, 2)).unsqueeze(-1)
        left = error
        for _ in range(AMPLIFIER_STEPS):
            self.transmitter, left, _ = fit_amplifier_terms(
                self.transmitter, terms, channel, cells, left, weights, information, 1.0, self.rows.shared, True
            )
        return error - left

    def _result(self, error_gain: float = 1.0) -> Estimate:
        rows = self.rows
        weights = self.weights * (self.level.sqrt() / self.transmitter.gain).unsqueeze(-1)
        powers = self.noise, self.noise + error_gain * self.error_power * self.sent_power
        noise, disturbance = (rows.averaged(one * self.level)[:, 0] for one in powers)
        state = {name: one.unflatten(0, (-1, rows.antennas)) for name, one in self._state().items()}
        return Estimate(rows.grouped(self.shapes.channel(weights)), noise, disturbance, state)

    def _state(self) -> dict[str, Tensor]:
        state = {"weights": self.weights, "noise": self.noise, **self.prior._asdict()}
        state |= {"error_power": self.error_power, "motion_share": self.motion_share}
        if isinstance(self.transmitter, LearnedTransmitter):
            state |= {"amplifier": self.transmitter.weights, "amplifier_variances": self.transmitter.variances}
        return state

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self.weights, self.noise = state["weights"], state["noise"]
        self.error_power, self.motion_share = state["error_power"], state["motion_share"]
        self.prior = Scattering(state["delay_powers"], state["doppler_shares"])
        if isinstance(self.transmitter, LearnedTransmitter):
            self.transmitter = self.transmitter.with_weights(state["amplifier"], state["amplifier_variances"])

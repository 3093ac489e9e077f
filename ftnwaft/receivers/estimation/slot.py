"""Estimating the channel, the noise and the amplifier between a receiver's passes, from pilots that are free of data.

The symbols' means and the pilots go through the transmitter. That signal, delayed and turned by each pair of shapes, is
one column of a regularised least squares. Each cell counts by one over what disturbs it: the noise, and what is unknown
of the symbols and their distortion, through the channel as far as it is known.

The first fit has the pilots' cells alone. Later ones take the means of the posterior. A slot has so many samples for
each weight that the fit can hardly match the posterior's errors. The noise is always measured in the pilots' cells, as
wrong symbols that seem certain would hide it in the others.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.numerics.tensors import mean_power, power
from ftnwaft.receivers.estimation.amplifier_fit import fit_amplifier_terms
from ftnwaft.receivers.estimation.interface import Batch, Estimate, Estimator
from ftnwaft.receivers.estimation.scattering import Normal, Posterior, Scattering
from ftnwaft.receivers.estimation.shapes import shapes_for
from ftnwaft.receivers.estimation.slot_cells import SlotCells, bins
from ftnwaft.receivers.model.messages import Gaussian
from ftnwaft.receivers.model.transmitter import LearnedTransmitter

FIRST_FITS = 4  # on the pilots alone; each improves the prior, the noise and the cells' weights for the next
FIRST_NOISE = 0.01  # of the received power
FIRST_SPREAD = 0.25  # of the longest delay
LEAST_NOISE = 1e-6  # of the received power; the shapes' own error is about as large
MOST_NOISE_FALL = 10  # in one step
LEAKAGE = 1e-3  # of a block's unknown power, which reaches every bin
AMPLIFIER_STEPS = 2
ERROR_SHARE = 1.0
_COLUMNS_AT_ONCE = 2**19  # entries, on a CPU


class _Sent(NamedTuple):
    """What left the amplifier, as far as the belief tells."""

    signals: Tensor  # [rows, K, blocks, block]: its mean through each delay shape
    output: Tensor  # that mean, oversampled
    terms: Tensor | None  # those of an amplifier that is being learned
    variance: Tensor  # [rows, blocks, block], of the data in each bin
    distortion: Tensor  # [rows, blocks, 1]: the power of that which is not rebuilt
    in_time: Tensor  # [rows, N]: both together on each sample


class SlotEstimator(Estimator):
    """Powers are relative to each frame's received one."""

    follows_layers = False
    bounds: EstimatedCsi

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.shapes = shapes = shapes_for(self.transmitter, self.bounds, self.samples)
        self.cells = SlotCells(self.transmitter, self.bounds)
        level = self._shared(self.rows.over_recorded(mean_power(self.samples))).detach()
        self.level = torch.where(level > 0, level, 1.0)
        self.sent_power = (self.transmitter.fill + mean_power(self.transmitter.pilot)).detach()
        profile = (-shapes.delays / (FIRST_SPREAD * (self.bounds.max_delay or 0) + 1)).softmax(0) / self.sent_power
        jakes = torch.full_like(shapes.tones[0].real, 1 / shapes.tones.shape[1])
        self.prior = Scattering(profile.expand(len(level), -1), jakes.expand(len(level), -1))
        self.weights = shapes.paths.new_zeros(len(level), len(shapes.tones), len(shapes.paths))
        self.noise = torch.full_like(level, FIRST_NOISE)
        self.error_power = torch.ones_like(level) / self.sent_power
        """Of the fitted channel, for a signal of power 1."""
        if batch.last:
            self._restore({name: one.flatten(0, 1) for name, one in batch.last.state.items()})

    @torch.no_grad()
    def estimate(self, belief: Gaussian, last: Estimate | None) -> Estimate:
        """The ``belief`` may have a variance for each symbol."""
        if last is None:
            self._fit_to_pilots(self._rebuild(belief))
        else:
            self._fit_to_all(self._rebuild(belief))
        return self._result()

    def _fit_to_pilots(self, sent: _Sent) -> None:
        columns, heard = self._pilot_cells(sent)
        for _ in range(FIRST_FITS):
            unknown = self._unknown_in_pilot_cells(sent)
            found = self._solve(self._normal(columns, heard, self.cells.heard.used / (self._noise_by_cell + unknown)))
            self._measure_noise(columns, heard, unknown, found)
            self.prior = self.prior.learned(self.shapes, found, self._shared)

    def _fit_to_all(self, sent: _Sent) -> None:
        columns, heard = self._pilot_cells(sent)
        unknown = self._unknown_in_pilot_cells(sent)
        weights = 1 / (self._noise_by_cell + self._unknown_in_bins(sent))
        gram, matched = self._normal_of_bins(sent, weights)
        layout = self.cells.layout
        if layout.in_time or layout.echoes:  # the bins' weights miss how clean these cells are
            more = (self.cells.heard.used / (self._noise_by_cell + unknown) - weights.mean(-1, keepdim=True)).relu()
            own = self._normal(columns, heard, more)
            gram, matched = gram + own[0], matched + own[1]
        found = self._solve((gram, matched))
        self.prior = self.prior.learned(self.shapes, found, self._shared)
        if sent.terms is not None:
            heard = heard - self.cells.of_pilots(self._fit_amplifier(sent, sent.terms, weights))
        self._measure_noise(columns, heard, unknown, found)

    def _rebuild(self, belief: Gaussian) -> _Sent:
        transmitter, cells = self.transmitter, self.cells
        mean, variance = (self.rows.repeated(one) for one in belief)
        samples = transmitter.modulator.forward(mean)
        # A symbol's doubt goes where the symbol does. Only on a subcarrier of its own does it keep to one bin.
        doubt = cells.blocks(transmitter.modulator.forward(variance.sqrt() * transmitter.probes(1)))
        data_power = cells.blocks(cells.heard.data_power)
        by_block = mean_power(doubt)
        in_time = (by_block * data_power / data_power.mean(-1, keepdim=True).clamp_min(1e-6)).flatten(1)
        by_bin = by_block * cells.heard.data_bins / cells.heard.data_bins.mean(-1, keepdim=True).clamp_min(1e-6)
        by_bin = power(bins(doubt)) if transmitter.has_subcarriers else by_bin
        terms = None
        if isinstance(transmitter, LearnedTransmitter):
            terms, left = transmitter.expected_terms(samples, in_time)
            distortion = transmitter.weighted(terms)
        else:
            distortion, left = transmitter.expected_distortion(samples, in_time)
        left = (left * transmitter.distortion_ratio + (1 - left) * transmitter.error_power).to(left.dtype)
        output = transmitter.shaped(samples) + distortion
        signals = self.shapes.signals(transmitter.filtered(output, len(self.shapes.filters) == 2))
        signals = cells.blocks(self.rows.recorded(signals))
        return _Sent(signals, output, terms, by_bin, cells.blocks(left).mean(-1, keepdim=True), in_time + left)

    def _unknown_in_bins(self, sent: _Sent) -> Tensor:
        """The power ``[rows, blocks, block]`` that arrives of what is unknown."""
        steady, moving = self._gains()
        spread = sent.variance.mean(-1, keepdim=True)
        leaked = LEAKAGE * (steady + moving).mean(-1, keepdim=True) * (spread + sent.distortion)
        return steady * sent.variance + moving * spread + (steady + moving) * sent.distortion + leaked * (not self.transmitter.has_subcarriers)

    def _unknown_in_pilot_cells(self, sent: _Sent) -> Tensor:
        cells = self.cells
        powers = self.prior.delay_powers.to(self.level.dtype)
        if cells.layout.echoes:
            unknown = cells.heard.leakage * sent.variance.mean(-1, keepdim=True) + sent.distortion
            return unknown * powers.sum(-1)[:, None, None]
        if not cells.layout.in_time:
            return cells.picked(self._unknown_in_bins(sent))
        spectra = torch.fft.fft(powers @ self.shapes.path_powers) * torch.fft.fft(self.rows.extend_powers(sent.in_time))
        return cells.picked(cells.blocks(self.rows.recorded(torch.fft.ifft(spectra).real.relu())))

    def _gains(self) -> tuple[Tensor, Tensor]:
        """|H|² in each bin, with the fit's error: of its mean over the block, and of its motion about that."""
        shapes = self.shapes
        local = (shapes.lift.mT @ self.weights.unsqueeze(1)).to(self.samples.dtype) @ shapes.responses
        means = shapes.local.mean(-1, keepdim=True)
        steady = power((local * means).sum(-2))
        moving = (power(local).sum(-2) - steady).relu()
        tones = (shapes.lift.mT @ shapes.tones * means).sum(-2)
        still = (self.prior.doppler_shares @ power(tones).T).to(steady.dtype).unsqueeze(-1).clamp_max(1)
        error = self.error_power.unsqueeze(-1)
        # The motion is the last to be found, so until then it is as the prior has it.
        moving = moving.maximum((1 - still) * (steady + error).mean(-1, keepdim=True) * (error * self.sent_power > 0.5))
        return steady + error, moving + error * (1 - still)

    def _columns(self, sent: _Sent) -> Iterator[tuple[slice, Tensor]]:
        """For a few blocks at a time, ``[rows, J·K, blocks, block]``."""
        signals, local = sent.signals, self.shapes.local
        count = max(1, _COLUMNS_AT_ONCE // (signals[:, :, 0].numel() * local.shape[1])) if signals.is_cpu else len(local)
        for first in range(0, len(local), count):
            which = slice(first, first + count)
            yield which, (signals[:, None, :, which] * local[which].transpose(0, 1).unsqueeze(1)).flatten(1, 2)

    def _pilot_cells(self, sent: _Sent) -> tuple[Tensor, Tensor]:
        """The columns and the samples there."""
        columns = torch.cat([self.cells.of_pilots(part, which) for which, part in self._columns(sent)], 2)
        return columns, self.cells.of_pilots(self.cells.blocks(self.rows.recorded(self._target)))

    def _normal_of_bins(self, sent: _Sent, weights: Tensor) -> tuple[Tensor, Tensor]:
        target = self.cells.split(self._target)
        parts = [self._normal(bins(part), target[:, which], weights[:, which]) for which, part in self._columns(sent)]
        return torch.cat([gram for gram, _ in parts], 1), torch.cat([matched for _, matched in parts], 1)

    def _normal(self, columns: Tensor, cells: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's own equations."""
        roots = weights.sqrt()
        scaled = columns.transpose(1, 2) * roots.unsqueeze(-2)
        return (scaled @ scaled.mH).conj(), (scaled @ (cells * roots).conj().unsqueeze(-1)).squeeze(-1).conj()

    def _solve(self, by_block: tuple[Tensor, Tensor]) -> Posterior:
        shapes = self.shapes
        lift = shapes.lift
        sizes = lift.shape[-1], len(shapes.paths)
        gram, matched = (one.to(lift.dtype) for one in by_block)
        gram = torch.einsum("sqj,bsjkil->bsqkil", lift, gram.unflatten(-1, sizes).unflatten(2, sizes))
        normal = Normal(torch.einsum("spi,bsqkil->bqkpl", lift, gram), (lift @ matched.unflatten(-1, sizes)).sum(1))
        found = self.prior.posterior(shapes, normal)
        self.weights = found.weights
        overlap = (shapes.responses @ shapes.responses.mH).to(lift.dtype) / shapes.responses.shape[-1]
        error = (found.covariance.diagonal(0, 1, 3).sum(-1) * overlap).sum((1, 2)).real
        self.error_power = error.to(self.level.dtype).unsqueeze(-1).relu()
        return found

    def _measure_noise(self, columns: Tensor, heard: Tensor, unknown: Tensor, found: Posterior) -> None:
        """One step of Fisher scoring. A cell's leverage is the share of its own disturbance that the fit has taken up."""
        lift = self.shapes.lift
        columns = columns.transpose(1, 2).to(lift.dtype)
        error = heard - ((lift.mT @ found.weights.unsqueeze(1)).flatten(2).unsqueeze(-2) @ columns).squeeze(-2)
        covariance = torch.einsum("sqj,bqkpl->bsjkpl", lift, found.covariance)
        covariance = torch.einsum("spi,bsjkpl->bsjkil", lift, covariance).flatten(4).flatten(2, 3)
        weights = self.cells.heard.used / (self._noise_by_cell + unknown)
        free = (1 - weights * (columns * (covariance @ columns.conj())).sum(-2).real).clamp(0.01, 1)
        slope = self._shared((weights * (weights * power(error) - free)).sum((1, 2)))
        step = slope / self._shared((weights * free).square().sum((1, 2)))
        noise = (self.noise + step.to(self.noise.dtype).unsqueeze(-1)).maximum(self.noise / MOST_NOISE_FALL)
        self.noise = noise.clamp(LEAST_NOISE, 1)

    def _fit_amplifier(self, sent: _Sent, terms: Tensor, weights: Tensor) -> Tensor:
        """It returns what the new weights add to the samples, ``[rows, blocks, block]``."""
        assert isinstance(self.transmitter, LearnedTransmitter)
        cells = self.cells
        channel = self.rows.of_channel(self.rows.grouped(self.shapes.channel(self.weights)), len(self.received))
        error = before = cells.split(self._target - self.transmitter.arrival(channel, sent.output))
        information = (weights * sum(self._gains())).sum((1, 2)).unsqueeze(-1)
        for _ in range(AMPLIFIER_STEPS):
            self.transmitter, error, _ = fit_amplifier_terms(
                self.transmitter, terms, channel, cells, error, weights, information, 1.0, self._shared, True
            )
        added: Tensor = torch.fft.ifft(before - error, norm="ortho")
        return added

    def _result(self) -> Estimate:
        rows = self.rows
        weights = self.weights * (self.level.sqrt() / self.transmitter.gain).unsqueeze(-1)
        own_error = self.error_power * self.sent_power + self.transmitter.error_power / self.sent_power
        noise, disturbance = (rows.averaged(one * self.level)[:, 0] for one in (self.noise, self.noise + ERROR_SHARE * own_error))
        state = {name: one.unflatten(0, (-1, rows.antennas)) for name, one in self._state().items()}
        return Estimate(rows.grouped(self.shapes.channel(weights)), noise, disturbance, state)

    def _state(self) -> dict[str, Tensor]:
        state = {"weights": self.weights, "noise": self.noise, "error_power": self.error_power, **self.prior._asdict()}
        if isinstance(self.transmitter, LearnedTransmitter):
            state |= {"amplifier": self.transmitter.weights, "amplifier_variances": self.transmitter.variances}
        return state

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self.weights, self.noise, self.error_power = state["weights"], state["noise"], state["error_power"]
        self.prior = Scattering(state["delay_powers"], state["doppler_shares"])
        if isinstance(self.transmitter, LearnedTransmitter):
            self.transmitter = self.transmitter.with_weights(state["amplifier"], state["amplifier_variances"])

    @property
    def _target(self) -> Tensor:
        return self.samples * self.level.rsqrt()

    @property
    def _noise_by_cell(self) -> Tensor:
        return self.noise.unsqueeze(-1)

    def _shared(self, by_row: Tensor) -> Tensor:
        return self.rows.repeated(self.rows.averaged(by_row))

"""Learning the channel, the amplifier or both from the frame itself, a little more in every layer.

With the symbols believed to be CN(μ, v), a tile of the frame holds H·μ and a disturbance of power Σ = σ² + v·|H|².
Each update climbs the likelihood of that. The fit to H·μ finds the phase, and the match of Σ to the power that is
seen finds |H| long before any symbol is known.

Three things would lock a frame on a wrong estimate. A fit that weights the tiles by its own first guess confirms that
guess, so the first updates go by the measured spectrum. A fit absorbs a part of the symbols' errors, which then look
like no errors, so the detector gets that part back. And symbols in a fade must not count as known: see ``local``.
"""

import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.fractional import grid_taps
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.receivers.estimation.amplifier_fit import blind_gain, fit_amplifier_terms, gain_change
from ftnwaft.receivers.estimation.channel_fit import CG_STEPS, ChannelFit, Evidence, PilotEvidence
from ftnwaft.receivers.estimation.faded_symbols import local_cavity, power_on_tiles, uneven_variance
from ftnwaft.receivers.estimation.interface import Estimate, Estimator
from ftnwaft.receivers.estimation.pilot_cells import HeardPilots
from ftnwaft.receivers.estimation.tiles import Tiles
from ftnwaft.receivers.model.gains import even_frequencies, local_gain
from ftnwaft.receivers.model.messages import ESTIMATION, Beliefs, Gaussian, cavity
from ftnwaft.receivers.model.observation import NOISE_FLOOR, Values
from ftnwaft.receivers.model.transmitter import LearnedTransmitter, Taps, TransmitterModel
from ftnwaft.tensors import Scalar, mean_power, power

FIRST_UPDATES = 6
MEASURED_UPDATES = 4  # so many of those weight the tiles by the measured spectrum
MEASURED_LAGS = 3  # times the longest delay: the spectrum's detail that is kept
MEASURED_FLOOR = 0.01  # of the received power
MAX_LEVERAGE = 0.6
_BAND_PROBES = 64
_FIRST_STEPS_ON_PILOT_CELLS = 12  # pilots at a few instants couple the basis functions, which the preconditioner omits
FIRST_NOISE = 0.1  # of the received power
_STEADY_PILOT = 4.5  # its energy over that of a symbol, for each degree of freedom of the channel
LEAKAGE = 0.01  # of a tile's power, spread by its window over all the others
LEAST_NOISE_SHARE = 0.003  # of the residual: below that, noise cannot be told from the unknown symbols
MAX_SURPRISE = 8.0  # of a tile's power over the expected one
_TOLD_SPREAD = 5, 1  # the delay and Doppler that size the tiles where the channel is told
CURVATURE = 1.5  # the power's Fisher information lies between 0 along the phase of H and 2 along its size
_ATTEMPTS: dict[bool, tuple[dict[str, float], ...]] = {
    False: ({}, {"caution": 4.0, "shape": 0.5}, {"shape": 0.0}),
    True: ({"shape": 0.5, "blend": 2.0}, {"shape": 2.0, "caution": 0.25, "blend": 2.0}, {"shape": 0.0, "blend": 2.0}),
}
"""Factors on the values of each attempt, by whether the estimator is revised. They differ in how firmly the power's
pattern holds the fit: too little leaves it to a weak pilot, and too much can hold it at the channel's mirror image."""


class JointEstimator(Estimator):
    """``channel`` is bounds to estimate it within, or the true taps and noise variance."""

    ends_when_still = True

    def __init__(
        self,
        transmitter: TransmitterModel,
        channel: EstimatedCsi | tuple[ChannelTaps, Scalar],
        received: Tensor,
        attempt: int = 0,
    ) -> None:
        super().__init__(transmitter, received, attempt)
        rows = self.rows
        level, n = rows.over_recorded(mean_power(self.received)).detach(), rows.n
        self.level = torch.where(level > 0, level, 1.0)
        self.sent_power = transmitter.fill + mean_power(transmitter.pilot)
        self.fit: ChannelFit | None = None
        self.revised = isinstance(channel, EstimatedCsi) and channel.revision > 1
        self.factors = dict.fromkeys(ESTIMATION, 1.0) | _ATTEMPTS[self.revised][attempt]
        if isinstance(channel, EstimatedCsi):
            self.tiles = Tiles(n, channel.max_delay or 0, channel.max_doppler or 0, self.received, rows.layout)
            self.fit, self.noise = ChannelFit(transmitter, channel, self.tiles, self.received), FIRST_NOISE + 0 * level
            # The pattern says nothing of the phase. Beside a weak pilot it would lock the fit on a wrong one.
            self.steadiness = (
                ((self.sent_power - transmitter.fill) * n / (_STEADY_PILOT * channel.freedom)).clamp_max(1).square()
            )
        else:
            told, noise = rows.of_channel(channel[0], len(received)), rows.noise_column(self.received, channel[1])
            # The antennas share one gain, so they are scaled alike.
            size = self._shared(rows.over_recorded(told.mean_power())).detach().to(level.dtype)
            self.told, self.level = told.scaled(torch.where(size > 0, size, 1.0).rsqrt()), self._shared(self.level)
            self.tiles, noise = Tiles(n, *_TOLD_SPREAD, self.received, rows.layout), rows.repeated(noise)
            frequencies = even_frequencies(self.tiles.size, level.device)
            self.told_gain = local_gain(self.told, transmitter.isi, self.tiles.times, frequencies)
            self.noise = self.told_noise = (noise / self.level).clamp_min(NOISE_FLOOR)
            self.gain = ((1 - self.noise).clamp_min(0.01) / self.sent_power).sqrt().to(self.received.dtype)
        self.disturbance, occupied = self.noise, transmitter.occupied_bins
        nearest = torch.arange(self.tiles.size, device=level.device) * transmitter.block // self.tiles.size
        self.band: Scalar = 1.0 if occupied is None else occupied[nearest].to(level.dtype)
        """Which of the tiles carry symbols."""
        self.pilots: HeardPilots | None = None
        if transmitter.pilot_symbols:
            every = torch.ones_like(transmitter.no_symbols(level[:1]).real)
            self.band = power_on_tiles(transmitter, self.tiles, every, _BAND_PROBES) / self.tiles.samples
            self.pilots = HeardPilots(transmitter, channel) if isinstance(channel, EstimatedCsi) else None
        self.unknown_band = self.band
        """Where the symbols' variance lies, over its mean."""

    def start(self, symbols: Gaussian, values: Values) -> None:
        if not self.fit:
            self._turn_towards(symbols.mean)
            self.gain = self.gain * self.rows.repeated(blind_gain(self.observation()))
            return
        self.fit.expect(values.get("decay", ESTIMATION["decay"].start))
        measured, steps = self.measured_spectrum(), _FIRST_STEPS_ON_PILOT_CELLS if self.pilots else CG_STEPS
        for update in range(FIRST_UPDATES):
            # Until the channel's scale is found, the amplifier's terms would try to stand in for it.
            with_amplifier = update >= FIRST_UPDATES // 2
            self._update(
                symbols, symbols, values, with_amplifier, measured if update < MEASURED_UPDATES else None, steps
            )

    def refine(self, beliefs: Beliefs, values: Values) -> None:
        posterior = Gaussian(beliefs.posterior.mean, beliefs.posterior.variance.mean(-1, keepdim=True))
        outside = posterior if beliefs.message is None else self._cavity(beliefs.message, beliefs.posterior)
        # The posterior has been fitted to the last estimate. It is safe only once it is nearly certain.
        blend = self.factors["blend"] * values.get("blend", ESTIMATION["blend"].start) * (1 - outside.variance) ** 4
        blend = blend.clamp_max(1)
        symbols = Gaussian(*(a + blend * (b - a) for a, b in zip(outside, posterior, strict=True)))
        if not self.fit and beliefs.message is None:
            self._turn_towards(posterior.mean)
        elif not self.fit and beliefs.message is not None:
            reach = values.get("reach", ESTIMATION["reach"].start)
            self.gain = self.gain * self.rows.repeated(1 + reach * gain_change(beliefs.message, beliefs.posterior))
        self._update(symbols, posterior, values, with_amplifier=True)

    def operators(self) -> tuple[Taps, Tensor]:
        taps = self._taps().scaled(self.level.sqrt() / self.transmitter.gain)
        return taps, self.rows.averaged(self.disturbance * self.level)

    def estimate(self) -> Estimate:
        scale, noises = self.level.sqrt() / self.transmitter.gain, (self.noise, self.disturbance)
        noise, disturbance = (self.rows.averaged(one * self.level)[:, 0] for one in noises)
        if not self.fit:
            return Estimate(self.rows.as_channel(self.told.scaled(self.gain * scale)), noise, disturbance, None)
        fading = self.fit.fading() * scale.unsqueeze(-1)
        taps = grid_taps(fading, self.fit.phases == 2, self.transmitter.pulses)
        return Estimate(self.rows.as_channel(taps), noise, disturbance, fading)

    def given(self, received: Tensor) -> Self:
        twin = super().given(received)
        twin.fit = copy.copy(self.fit)
        return twin

    def measured_spectrum(self) -> Tensor | None:
        """The received power in each tile, for the first updates of a revised fit."""
        if not (self.fit and self.revised):
            return None
        target = self.received * self.level.rsqrt()
        return self.tiles.spectrum(target, MEASURED_LAGS * (self.fit.reach + 1)) + MEASURED_FLOOR

    def _cavity(self, message: Gaussian, posterior: Gaussian) -> Gaussian:
        """With one variance a frame. How that is spread goes into ``unknown_band``."""
        if not (self.revised and self._symbols_are_local):
            return cavity(message, posterior)
        mean, variance = local_cavity(message, posterior, self.transmitter.constellation)
        self.unknown_band = self.band * self.rows.repeated(uneven_variance(self.transmitter, self.tiles, variance))
        return Gaussian(mean, variance.mean(-1, keepdim=True))

    @cached_property
    def _symbols_are_local(self) -> bool:
        return self.transmitter.footprint(1).is_local

    def _turn_towards(self, symbols: Tensor) -> None:
        """Give the gain the phase in which these symbols and the pilot arrive."""
        waveform = self.rows.repeated(self.transmitter.shaped(self.transmitter.modulator.forward(symbols)))
        match = (self.transmitter.arrival(self._taps(), waveform).conj() * self.received).sum(-1, keepdim=True)
        match = self._shared(match.detach())
        self.gain = self.gain * torch.where(match == 0, 1, match.sgn())

    def _shared(self, by_row: Tensor) -> Tensor:
        return self.rows.repeated(self.rows.averaged(by_row))

    def _by_row(self, value: Scalar) -> Scalar:
        return self.rows.repeated(value) if isinstance(value, Tensor) and value.ndim else value

    def _taps(self) -> Taps:
        return self.fit.taps() if self.fit else self.told.scaled(self.gain)

    def _update(
        self,
        symbols: Gaussian,
        posterior: Gaussian,
        chosen: Values,
        with_amplifier: bool,
        measured: Tensor | None = None,
        steps: int = CG_STEPS,
    ) -> None:
        """``symbols`` must owe nothing to this frame's noise. The distortion is rebuilt from the ``posterior``.

        A ``measured`` spectrum takes the place of the disturbance that the last estimate expects.
        """
        values = {
            name: self._by_row(chosen.get(name, one.start)) * self.factors[name] for name, one in ESTIMATION.items()
        }
        transmitter, tiles, fit = self.transmitter, self.tiles, self.fit
        symbols, posterior = (Gaussian(*map(self.rows.repeated, one)) for one in (symbols, posterior))
        samples, likeliest = (transmitter.modulator.forward(one.mean) for one in (symbols, posterior))
        if isinstance(transmitter, LearnedTransmitter):
            terms, left = transmitter.expected_terms(likeliest, posterior.variance)
            distortion = transmitter.weighted(terms)
        else:
            distortion, left = transmitter.expected_distortion(likeliest, posterior.variance)
        output, known = transmitter.shaped(samples) + distortion, mean_power(samples + transmitter.pilot)
        unknown, target = symbols.variance + transmitter.distortion_ratio * left, self.received * self.level.rsqrt()
        if fit:
            signals, response = fit.signals(transmitter.filtered(output, fit.phases == 2)), fit.on_tiles(fit.weights)
            error, gain = tiles.split(target - fit.arrival(fit.weights, signals)), power(response)
        else:
            error = tiles.split(target - transmitter.arrival(self._taps(), output))
            gain = self.told_gain * _tiled(power(self.gain))
        doubt = values["caution"] * fit.doubt if fit else 0.0
        expected = self._through(unknown, gain, doubt) + _tiled(self.noise) if measured is None else measured
        surprise = power(error) / (tiles.samples * expected)
        # A detector may be too sure of its symbols, so only the pattern of the disturbance is taken on trust.
        weights = 1 / (expected * _tiled(tiles.total(surprise) / tiles.n + 1e-6))
        share, excess = _tiled(unknown) * self.unknown_band / expected, surprise.clamp_max(MAX_SURPRISE) - 1
        fitted, from_data = torch.zeros_like(known), torch.ones_like(known)
        if fit:
            shape = _tiled(values["shape"] * self.steadiness) * share
            heard = self._heard(gain, fit.doubt, symbols.variance, left)
            evidence = Evidence(weights, shape * excess * response, CURVATURE * shape * share * gain, heard)
            error = fit.update(signals, error, known, evidence, steps)
            visible = 1 / (tiles.total(weights) * known + 1e-6)
            if heard:
                from_data = 1 / (1 + visible * heard.information[:, :1])
                visible = visible * from_data
            pooling = (values["pooling"] * (symbols.variance + 1e-9).sqrt()).clamp_max(1)
            fit.learn_powers(pooling, values["revival"] * visible, values["decay"])
            gain, fitted = power(fit.on_tiles(fit.weights)), fit.fitted
        if with_amplifier and isinstance(transmitter, LearnedTransmitter):
            information, pool = tiles.total(weights * gain), self._shared if self.revised else _apart
            self.transmitter, error, more = fit_amplifier_terms(
                transmitter, terms, self._taps(), tiles, error, weights, information, values["stride"], pool
            )
            fitted = fitted + more
        self.noise = self._noise(error, weights, fitted, self._through(unknown, gain, 0.0))
        own_error = self.transmitter.doubt * (1 - left) * tiles.total(gain) / tiles.n + (fit.doubt if fit else 0)
        self.disturbance = values["noise"] * self.noise + values["doubt"] * own_error * self.sent_power
        if self.revised:
            # A residual is 1 − leverage of what it would be, had its own sample been left out of the fit.
            leverage = (fitted * from_data / tiles.n).detach().clamp_max(MAX_LEVERAGE)
            self.absorbed = tiles.join(error) * (self.level.sqrt() * leverage / (1 - leverage))

    def _heard(self, gain: Tensor, doubt: Tensor, variance: Tensor, left: Tensor) -> PilotEvidence | None:
        if self.pilots is None:
            return None
        unknown = variance * self.pilots.leakage + self.transmitter.distortion_ratio * left
        stray = unknown * self.tiles.total(gain + _tiled(doubt)) / self.tiles.n
        weight = 1 / (self.noise + stray)
        return PilotEvidence(self.pilots, weight, weight * self.pilots.energies)

    def _through(self, unknown: Tensor, gain: Tensor, doubt: Scalar) -> Tensor:
        """The power in each tile of an ``unknown`` signal, for a channel of this ``gain`` and error power."""
        spread = LEAKAGE * self.tiles.total(gain) / self.tiles.n + doubt
        return _tiled(unknown) * ((1 - LEAKAGE) * self.unknown_band * gain + _tiled(spread))

    def _noise(self, error: Tensor, weights: Tensor, fitted: Tensor, through: Tensor) -> Tensor:
        """What the unknown signal does not account for. It shows best where the channel fades."""
        tiles, sharp = self.tiles, (weights / weights.amax((1, 2), keepdim=True)).square().detach()
        seen = power(error) / tiles.samples * _tiled(tiles.n / (tiles.n - fitted).clamp_min(1))
        found, residual = tiles.total((seen - through) * sharp) / tiles.total(sharp), tiles.total(seen) / tiles.n
        # Less its own scatter: noise that is not there would hold the detector back.
        found = found - tiles.total(through * sharp) / tiles.total(sharp) ** 1.5
        return found.maximum(LEAST_NOISE_SHARE * residual + 1e-8 if self.fit else self.told_noise)


def _apart(by_row: Tensor) -> Tensor:
    return by_row


def _tiled(value: Scalar) -> Tensor:
    """A number for each frame, ``[B, 1]``, or for all, made to broadcast over tiles."""
    return value.unsqueeze(-1) if isinstance(value, Tensor) and value.ndim else value  # type: ignore[return-value]

"""The usual estimators for pilot symbols, as baselines. They look at the pilots once, and are given the noise."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.numerics.tensors import constant, mean_power, phasor, power
from ftnwaft.receivers.estimation.block_equations import equations
from ftnwaft.receivers.estimation.embedded_cells import EmbeddedCells
from ftnwaft.receivers.estimation.interface import Batch, Estimate, Estimator
from ftnwaft.receivers.estimation.slot import LEAST_NOISE, SlotEstimator
from ftnwaft.receivers.model.messages import Gaussian

THRESHOLD = 3.0  # standard deviations of the noise: noise alone passes it in one cell of 8,000
_PROBES = 32  # frames of data


class _Echoes(NamedTuple):
    """Of the path behind each echo."""

    tones: Tensor  # how it fades
    shapes: Tensor  # what it puts into the heard cells, with a norm of 1
    sizes: Tensor  # that norm, for a gain of 1


def textbook_estimator(batch: Batch) -> Estimator:
    if batch.noise_variance is None:
        raise InputError("csi.estimator=textbook must be given the noise variance: give it, or use csi.estimator=auto.")
    pilots = batch.transmitter.pilot_symbols
    return (Thresholds if pilots and pilots.echoes else Interpolation)(batch)


class Interpolation(SlotEstimator):
    """Least squares at the pilots with LMMSE interpolation, for equal power at all delays and Jakes' spectrum.

    That is the first fit of ``slot``, with nothing learned.
    """

    uses_symbols = False

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        assert batch.noise_variance is not None
        noise = self.rows.repeated(self.rows.noise_column(self.samples, batch.noise_variance))
        self.noise = (noise / self.level).clamp_min(LEAST_NOISE)
        self.error_power = (1 - self.noise).clamp_min(0.01) / self.sent_power
        flat = torch.ones_like(self.prior.delay_powers) / len(self.shapes.delays)
        self.prior = self.prior._replace(delay_powers=flat * self.error_power)

    @torch.no_grad()
    def estimate(self, belief: Gaussian, last: Estimate | None) -> Estimate:
        if last:
            return last
        sent, columns = self._expected(belief)
        self._solve(equations(columns, self.cells.of_pilots(self.target), self._pilot_weights(sent)))
        return self._result()._replace(state={})

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        """It fits only once."""


class Thresholds(Estimator):
    """The method of [Raviteja19] for an embedded pilot."""

    uses_symbols = False
    bounds: EstimatedCsi

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        transmitter, rows, noise = self.transmitter, self.rows, batch.noise_variance
        assert noise is not None
        self.pilots = EmbeddedCells(transmitter, self.bounds)
        self.noise = rows.repeated(rows.noise_column(self.samples, noise))
        level = rows.over_recorded(mean_power(self.samples))
        self.sent_power = transmitter.fill + mean_power(transmitter.pilot)
        self.pilot_gain, distortion = self._through_amplifier()
        amplified_power = transmitter.fill + mean_power(transmitter.pilot) * power(self.pilot_gain)
        self.gain = (level - self.noise).maximum(0.01 * level + 1e-20) / amplified_power
        self.disturbance = (self.noise + self.gain * (self.pilots.leakage + distortion)) / power(self.pilot_gain)
        """In the pilots' cells."""

    def estimate(self, belief: Gaussian, last: Estimate | None) -> Estimate:
        if last:
            return last
        heard = self.pilots.heard(self.samples) / self.pilot_gain
        taps, error = self._thresholded(heard)
        noise, error = (self.rows.averaged(one)[:, 0] for one in (self.noise, error * self.sent_power))
        taps = taps.scaled((1 / self.transmitter.gain).to(self.samples.dtype).expand(len(self.samples), 1))
        return Estimate(self.rows.as_channel(taps), noise, noise + error)

    def _through_amplifier(self) -> tuple[Tensor, Tensor]:
        """The pilots' gain over the data's, and the distortion in their cells. OTFS's pulses are clipped."""
        transmitter = self.transmitter
        pilots = self.pilots
        data = transmitter.modulator.forward(transmitter.probes(_PROBES))
        bent = transmitter.filtered(transmitter.distortion(data), halves=False)[0]
        clean = transmitter.filtered(transmitter.shaped(0 * data[:1]), halves=False)[0]
        bent, clean = (pilots.heard(one) for one in (bent, clean))
        change = (bent * clean.conj()).sum(-1).mean() / power(clean).sum()
        return 1 + change, power(bent - change * clean).mean()

    def _thresholded(self, heard: Tensor) -> tuple[ChannelTaps, Tensor]:
        """Each echo above the threshold is a path with a whole delay and Doppler. The pulses count as channel."""
        pilots = self.pilots
        matched = heard @ self._echoes.shapes.mH
        kept = power(matched) > THRESHOLD**2 * self.disturbance
        dropped = ((power(matched) - self.disturbance) * ~kept).sum(-1, keepdim=True).relu()
        energy = power(self.transmitter.pilot).sum()
        error = (self.disturbance * kept.sum(-1, keepdim=True) + dropped) / energy
        # Even without noise, a path between the bins is not a sum of those on them.
        probed = pilots.probed
        probe = self.rows.extend(pilots.probe).expand_as(probed[0])
        modelled = (self._paths(one @ self._echoes.shapes.mH).forward(probe) for one in pilots.columns)
        off_grid = self._power(probed - torch.stack(list(modelled))).sum() / len(probed)
        taps = self._paths(matched * kept)
        bare = taps, ChannelTaps(0 * taps.gains, taps.delays)
        return ChannelTaps(taps.gains, taps.delays, bare), error + self.gain * off_grid

    def _paths(self, matched: Tensor) -> ChannelTaps:
        echo_delays = [echo.delay for echo in self.pilots.layout.echoes]
        delays = tuple(range(min(echo_delays), max(echo_delays) + 1))
        belongs = tuple(tuple(own == delay for own in echo_delays) for delay in delays)
        of_delay = constant(belongs, matched.device, matched.dtype)
        return ChannelTaps(((matched / self._echoes.sizes).unsqueeze(1) * of_delay) @ self._echoes.tones, delays)

    @cached_property
    def _echoes(self) -> _Echoes:
        rows = self.rows
        pilot = self.transmitter.pilot
        echoes = self.pilots.layout.echoes
        instants = torch.arange(rows.n, dtype=torch.float64, device=pilot.device) / rows.n
        dopplers = constant(tuple(echo.doppler for echo in echoes), pilot.device, torch.float64)
        tones = rows.embed(phasor(dopplers[:, None] * instants).to(pilot))
        delayed = torch.stack([rows.extend(pilot).roll(echo.delay) for echo in echoes])
        heard = self.pilots.heard(delayed * tones)
        belongs = tuple(tuple(cell in echo.cells for cell in range(heard.shape[1])) for echo in echoes)
        own = heard * constant(belongs, heard.device, heard.dtype)
        sizes = power(own).sum(-1).sqrt()
        return _Echoes(tones, own / sizes[:, None], sizes)

    def _power(self, probed: Tensor) -> Tensor:
        return self.rows.over_recorded(mean_power(probed)) / self.transmitter.fill

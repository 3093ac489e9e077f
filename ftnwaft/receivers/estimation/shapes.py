"""A channel within bounds as a weighted sum of delay shapes, each of which fades as a sum of Doppler shapes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ftnwaft.link.channels.csi import EstimatedCsi
from ftnwaft.link.channels.fractional import TapWeights, tap_weights, weighted_taps
from ftnwaft.link.channels.taps import ChannelTaps
from ftnwaft.numerics.tensors import moved, phasor, whole_numbers
from ftnwaft.receivers.model.gains import pulse_response
from ftnwaft.receivers.model.transmitter import TransmitterModel

PATHS_A_SYMBOL = 4  # where delays are fractional
_LEAST_DELAY_SHAPE = 1e-5  # of a path's power
_LEAST_LOCAL_SHAPE = 1e-6  # of the channel's power in a block


@dataclass(frozen=True)
class Shapes:
    """K delay shapes and Q Doppler shapes, each the main components of its prior. Weights are ``[rows, Q, K]``.

    Within one block J shapes, far fewer than Q, span the fading. So the work grows only as the slot does.
    """

    delays: Tensor  # [L], of the paths that the prior is written in
    paths: Tensor  # [K, L]: each of those as a sum of delay shapes
    tones: Tensor  # [Q, T]: the same for Dopplers, which lie as densely as Jakes' spectrum is high
    taps: list[TapWeights]  # of each delay shape, as `tap_weights` gives them
    filters: Tensor  # [phases, K, length]: its response to the amplifier's filtered output
    responses: Tensor  # [K, block]: its response with the pulses
    passed: Tensor  # [block]: the pulses' gain in each bin over their largest. Below Nyquist some carry nothing
    overlap: Tensor  # [K, K], of those
    path_powers: Tensor  # [L, length]: how each path spreads a symbol's power over time
    fading: Tensor  # [Q, N], real and orthogonal, each of power 1
    steadiness: Tensor  # [Q, Q]: the products of their means over a block
    local: Tensor  # [blocks, J, block], the same within each block
    lift: Tensor  # [blocks, Q, J]: each Doppler shape as a sum of those
    lift_of_pairs: Tensor  # [Q·Q, blocks·J·J], real: the same for their products

    def signals(self, filtered: list[Tensor]) -> Tensor:
        """The amplifier's ``filtered`` output at each phase, through each delay shape: ``[rows, K, length]``."""
        first, *others = (
            torch.fft.fft(one).unsqueeze(1) * own for one, own in zip(filtered, self.filters, strict=True)
        )
        signals: Tensor = torch.fft.ifft(sum(others, first))
        return signals

    def gains(self, weights: Tensor) -> Tensor:
        """Of each delay shape, ``[rows, K, N]``."""
        return weights.mT.to(self.fading.dtype) @ self.fading

    def channel(self, weights: Tensor) -> ChannelTaps:
        return weighted_taps(self.gains(weights), self.taps)


def shapes_for(transmitter: TransmitterModel, bounds: EstimatedCsi, like: Tensor) -> Shapes:
    pulses, layout = transmitter.pulses, transmitter.rows.layout
    guards = None if layout is None else (layout.occupied, int(layout.recorded_on_cpu[0]))
    within = bounds.max_delay, bounds.max_doppler, bounds.fractional
    key = "shapes", *within, guards, pulses.xi, pulses.rolloff, pulses.span, pulses.oversampling
    return transmitter.kept_table((*key, like.dtype, like.device), lambda: _shapes(transmitter, bounds, like))


@torch.no_grad()
def _shapes(transmitter: TransmitterModel, bounds: EstimatedCsi, like: Tensor) -> Shapes:
    rows, device = transmitter.rows, like.device
    delays, paths, of_paths = _delay_shapes(transmitter, bounds)
    taps = [TapWeights(paths / paths.square().sum(-1, keepdim=True) @ weights, places) for weights, places in of_paths]
    responses = _response(taps[0], transmitter.block)
    spread = _response(of_paths[0]._replace(weights=of_paths[0].weights.square()), rows.length)
    isi = transmitter.pulses.isi(torch.device("cpu"))
    pulses = pulse_response(isi, torch.fft.fftfreq(transmitter.block, dtype=isi.dtype, device="cpu"))[0]
    if not bounds.fractional:  # the pulses are not in the taps
        responses = responses * pulses
        spread = spread * pulse_response(isi.square(), torch.fft.fftfreq(rows.length, dtype=isi.dtype, device="cpu"))
    instants = torch.arange(rows.n, device="cpu") if rows.layout is None else rows.layout.recorded_on_cpu
    fading = bounds.basis(rows.n, None if rows.layout is None else instants)
    fading = fading / fading.square().mean(-1, keepdim=True).sqrt()
    count = 2 * len(fading) + 4
    dopplers = (bounds.max_doppler or 0) * torch.cos(
        (torch.arange(count, device="cpu").double() + 0.5) * math.pi / count
    )
    tones = (fading + 0j) @ phasor(instants[:, None] * dopplers / rows.n) / rows.n
    means = fading.unflatten(-1, (-1, transmitter.block)).mean(-1)
    local, lift = _local_shapes(fading, tones, transmitter.block)
    return Shapes(
        delays=moved(delays, device),
        paths=moved(paths, device, torch.complex128),
        tones=moved(tones, device),
        taps=[TapWeights(moved(weights[None], device, like.real.dtype), places) for weights, places in taps],
        filters=moved(torch.stack([_response(one, rows.length) for one in taps[1:] or taps]), device, like.dtype),
        responses=moved(responses, device, like.dtype),
        passed=moved((pulses / pulses.max()).square(), device, like.real.dtype),
        overlap=moved(responses @ responses.mH / transmitter.block, device),
        path_powers=moved(torch.fft.ifft(spread).real, device, like.real.dtype),
        fading=moved(fading, device, like.dtype),
        steadiness=moved(means @ means.T / means.shape[1], device),
        local=moved(local, device, like.real.dtype),
        lift=moved(lift, device, torch.complex128),
        lift_of_pairs=moved(torch.einsum("sqj,spi->qpsji", lift, lift).flatten(2).flatten(0, 1), device),
    )


def _delay_shapes(transmitter: TransmitterModel, bounds: EstimatedCsi) -> tuple[Tensor, Tensor, list[TapWeights]]:
    """The paths' delays, each path as a sum of shapes, and each path's taps."""
    longest = bounds.max_delay or 0
    steps = PATHS_A_SYMBOL if bounds.fractional else 1
    delays = torch.arange(longest * steps + 1, dtype=torch.float64, device="cpu") / steps
    if not bounds.fractional:
        each = torch.eye(len(delays), dtype=torch.float64, device="cpu")
        return delays, each, [TapWeights(each, range(len(delays)))]
    # Within the receive filter's band, which the distortion fills even where a compressed signal does not.
    powers, shapes = torch.linalg.eigh(torch.sinc((1 + transmitter.pulses.rolloff) * (delays[:, None] - delays)))
    kept = powers > _LEAST_DELAY_SHAPE
    return delays, (shapes[:, kept] * powers[kept].sqrt()).T, tap_weights(delays, 0, longest, transmitter.pulses)


def _local_shapes(fading: Tensor, tones: Tensor, block: int) -> tuple[Tensor, Tensor]:
    by_block = fading.unflatten(-1, (-1, block)).transpose(0, 1)
    shares = tones.abs().square().mean(-1, keepdim=True)
    _, sizes, shapes = torch.linalg.svd(by_block * (shares / block).sqrt(), full_matrices=False)
    count = len(fading) if len(by_block) == 1 else int((sizes.square() > _LEAST_LOCAL_SHAPE).sum(-1).max())
    local = shapes[:, :count] * math.sqrt(block)
    return local, by_block @ local.mT / block


def _response(taps: TapWeights, length: int) -> Tensor:
    places = whole_numbers(taps.places, taps.weights.device) % length
    response: Tensor = torch.fft.fft(
        taps.weights.new_zeros(len(taps.weights), length).index_add(1, places, taps.weights)
    )
    return response

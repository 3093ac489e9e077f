"""What estimating a slot's channel costs in SNR and in time: python -m benchmarks.slots [SECTION ...]

The slot has 8 blocks of 512 with guards of 28 and 4, on TDL-C at 500 km/h and 9.09 MHz. It carries 64-QAM and one
transport block of 3.7 bits a sample, in up to 6 passes. The reference has perfect CSI, no pilots and the same payload.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import ftnwaft as fw
from benchmarks.common import TINY, bootstrap_interval, bootstrap_picks, few, run_sections, scaled, shown

SEED, SLOTS, STEP_DB = 83, 128, 0.25
BLERS = np.linspace(0.05, 0.15, 11)  # the SNR is averaged over these, which steadies it
WAVEFORMS: dict[str, Callable[[int], fw.Modulator] | None] = {
    "OFDM": fw.Ofdm,
    "DFT-s-OFDM": fw.DftSpreadOfdm,
    "AFDM": fw.Afdm,
    "OTFS": fw.Otfs,
    "FTN-WAFT": None,
}
WIDE = "pa_ic_mlmp_wide"
ESTIMATED: dict[str, Any] = {"csi": fw.EstimatedCsi()}
_THRESHOLDS_DB = {  # with perfect and with estimated CSI, as `losses` finds them
    "OFDM": (24.5, 25.6),
    "DFT-s-OFDM": (24.7, 26.5),
    "AFDM": (25.4, 27.0),
    "OTFS": (24.3, 25.9),
    "FTN-WAFT": (26.1, 28.0),
}
_PAYLOAD_BITS = 15144
_LOWEST_DB, _HIGHEST_DB = 24.0, 40.0


def slot(waveform: str, blocks: int = 8, size: int = 512, **changes: Any) -> fw.Link:
    modulator = WAVEFORMS[waveform]
    settings: dict[str, Any] = {
        "n": blocks * size,
        "blocks": blocks,
        "qam": 64,
        "rolloff": 0.1,
        "prefix": 28,
        "suffix": 4,
    }
    settings |= {"modulator": modulator and modulator(blocks * size), "channel": fw.TdlChannel(symbol_rate_mhz=9.09)}
    settings |= {"ibo_db": 3.9 if waveform == "DFT-s-OFDM" else 4.6}
    settings |= {"code": fw.TransportBlock(size=_PAYLOAD_BITS, iterations=scaled(6, 1))}
    with warnings.catch_warnings(action="ignore"):  # the guards leave out the pulses' faintest tails
        return fw.Link(**settings | changes)


def receiver_for(link: fw.Link, name: str = "ep") -> fw.Receiver:
    with warnings.catch_warnings(action="ignore"):
        return fw.FullReceiver(fw.Fused(fw.Ep(link) if name == "ep" else fw.load_receiver(name, link)))


def slots_at(link: fw.Link, snr_db: float, count: int, block: int = 0) -> fw.Frames:
    return fw.FrameSource(link, snr_db, SEED, paired=True).part_of_block(block, slice(scaled(count, 1)))


def thresholds(
    link: fw.Link, name: str, starts_db: NDArray[np.float64], step_db: float = STEP_DB
) -> NDArray[np.float64]:
    """The SNR at which each slot first decodes, in steps from its start."""
    receiver, source = receiver_for(link, name), fw.FrameSource(link, 0, SEED, paired=True)
    found = torch.from_numpy(starts_db.copy())
    for block, snrs_db in enumerate(found.split(source.block_size)):
        draws, going = source.random_draws(block), torch.arange(len(snrs_db))
        while len(going):
            frames = link.simulated(draws.part(going), snrs_db[going])  # type: ignore[arg-type]
            lost = (receiver(frames.received, frames.channel, frames.noise_variance).bits != frames.bits).any(1)
            going = going[lost & (snrs_db[going] < _HIGHEST_DB) & (not TINY)]
            snrs_db[going] += step_db
    return found.numpy()


def at_a_tenth(snrs_db: NDArray[np.float64], picks: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.asarray(np.quantile(snrs_db[picks], 1 - BLERS, axis=1).mean(0))


def losses() -> None:
    picks = bootstrap_picks(scaled(SLOTS, 1), 2000)
    print("| Waveform | Pilots | Perfect CSI | Loss | More with a learned amplifier | Loss of the wide model |")
    for waveform in few(list(WAVEFORMS)):
        known, link = slot(waveform), slot(waveform, **ESTIMATED)
        learning = slot(waveform, **ESTIMATED, receiver_amplifier=fw.LearnedAmplifier())
        # Each search starts a little below where the last one ended. Only the hardest slots count, so none starts low.
        rough = thresholds(known, "ep", np.full(picks.shape[1], _LOWEST_DB), step_db=1)
        starts_db = np.maximum(rough, np.quantile(rough, 0.75, method="lower")) - 1
        perfect, wide_perfect = (thresholds(known, name, starts_db + STEP_DB * (name == "ep")) for name in ("ep", WIDE))
        estimated, wide = thresholds(link, "ep", perfect + 0.5), thresholds(link, WIDE, wide_perfect + 0.5)
        learned = thresholds(learning, "ep", estimated - 0.5)
        pairs = (perfect, 0 * perfect), (estimated, perfect), (learned, estimated), (wide, wide_perfect)
        figures = (at_a_tenth(one, picks) - at_a_tenth(other, picks) for one, other in pairs)
        share = 1 - link.modulator.symbol_count / link.n
        print(
            f"| {waveform} | {share:.1%} |",
            *(f"{shown(bootstrap_interval(one), '.2f')} |" for one in figures),
            flush=True,
        )


def uncoded() -> None:
    print("| Waveform | BER at 44 dB with perfect CSI | Estimated |")
    for waveform in few(list(WAVEFORMS)):
        links = (slot(waveform, code=None, **changes) for changes in ({}, ESTIMATED))
        stop = fw.StopRule(scaled(SLOTS, 1), scaled(SLOTS, 1))
        tallies = (
            fw.measure(fw.FrameSource(one, 44, SEED, paired=True), {"": receiver_for(one)}, stop) for one in links
        )
        print(f"| {waveform} |", *(f"{shown(tally.ber(''), '.1e')} |" for tally in tallies), flush=True)


def _best_seconds(*calls: tuple[fw.Receiver, fw.Frames]) -> list[float]:
    """For each frame. They take turns, so that a busy moment slows them alike."""
    times = np.empty((scaled(4, 1), len(calls)))
    for turn, column in np.ndindex(times.shape):
        receiver, frames = calls[column]
        start = time.perf_counter()
        receiver(frames.received, frames.channel, frames.noise_variance)
        times[turn, column] = (time.perf_counter() - start) / len(frames.bits)
    return list(times.min(0))


def times() -> None:
    """Each at its own SNR for a BLER of about 0.1, and 3 dB higher."""
    print("| Waveform | Over the threshold | ms a slot with perfect CSI | Estimated | Ratio |")
    for waveform, snrs_db in few(list(_THRESHOLDS_DB.items())):
        links = slot(waveform), slot(waveform, **ESTIMATED)
        for more_db in few([0, 3]):
            calls = (
                (receiver_for(one), slots_at(one, snr + more_db, 16)) for one, snr in zip(links, snrs_db, strict=True)
            )
            known, estimated = _best_seconds(*calls)
            print(
                f"| {waveform} | {more_db} dB | {1e3 * known:.0f} | {1e3 * estimated:.0f} | {estimated / known:.1f} |",
                flush=True,
            )


def growth() -> None:
    """At 32 dB and 16-QAM. Longer blocks at the same symbol rate also meet more Doppler."""
    print("| Waveform | Slot | µs a sample with perfect CSI | Estimated |")
    for waveform in few(["OFDM", "FTN-WAFT"]):
        for blocks, size in few([(8, 512), (14, 1024), (14, 4096)]):
            code = fw.TransportBlock(0.5, iterations=6)
            links = [slot(waveform, blocks, size, qam=16, code=code, **changes) for changes in ({}, ESTIMATED)]
            seconds = _best_seconds(*((receiver_for(one), slots_at(one, 32, 16)) for one in links))
            print(
                f"| {waveform} | {blocks} × {size} |",
                *(f"{1e6 * one / (blocks * size):.1f} |" for one in seconds),
                flush=True,
            )


if __name__ == "__main__":
    run_sections(losses, uncoded, times, growth)

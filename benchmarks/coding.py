"""The layered LDPC decoder against Sionna's: python -m benchmarks.coding [SECTION ...]"""

import math
import warnings
from functools import partial
from typing import Any

import torch

import ftnwaft as fw
from benchmarks.common import few, run_sections, scaled, seconds, shown
from benchmarks.flooding import FloodingCode

DECODERS = {"sionna": FloodingCode, "layered": fw.LdpcCode}
RATES = (0.2, 0.35, 0.5, 0.66, 0.8, 0.9, 0.95)


def _noisy_llrs(code: fw.LdpcCode, frames: int, snr_db: float, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Information bits, and their codewords' LLRs after BPSK on AWGN."""
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(2, (scaled(frames), code.information_bits), generator=generator)
    sent = 2.0 * code(bits) - 1
    snr = 10 ** (snr_db / 10)
    return bits, 2 * snr * (sent + torch.randn(sent.shape, generator=generator) / math.sqrt(snr))


def _lost(code: fw.LdpcCode, bits: torch.Tensor, llr: torch.Tensor) -> torch.Tensor:
    return ((code.decode(llr) > 0) != bits).any(-1)


def _waterfall_db(code: fw.LdpcCode) -> float:
    """Where a tenth of the frames are lost, on frames that are not reported."""
    low, high = -10.0, 15.0
    for _ in range(scaled(10, 1)):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if _lost(code, *_noisy_llrs(code, 128, middle, 1)).double().mean() > 0.1 else (low, middle)
        )
    return high


def side_by_side() -> None:
    """On the same LLRs. ``Equal steps`` are the fewest with which the layered one loses no more than Sionna's 20."""
    for length, rate in few([(length, rate) for length in (3072, 512) for rate in RATES]):
        sized = {name: DECODERS[name](rate).for_link(length // 2, 2) for name in DECODERS}
        bits, llr = _noisy_llrs(sized["layered"], 512, _waterfall_db(sized["layered"]), 2)
        lost = {name: _lost(code, bits, llr) for name, code in sized.items()}
        shorter = (fw.LdpcCode(rate, 1, steps).for_link(length // 2, 2) for steps in range(5, 21))
        equal = next((one for one in shorter if _lost(one, bits, llr).sum() <= lost["sionna"].sum()), sized["layered"])
        some = llr[:128]
        theirs, ours, at_equal = (len(some) / seconds(partial(one.decode, some), 3) for one in (*sized.values(), equal))
        print(
            f"{length} bits at rate {rate}: of {len(bits)} frames Sionna's loses {int(lost['sionna'].sum())} and the "
            f"layered one {int(lost['layered'].sum())}, {int((lost['layered'] & ~lost['sionna']).sum())} alone. "
            f"{theirs:.0f} and {ours:.0f} frames a second ({ours / theirs:.0f} times); "
            f"with {equal.decoder_steps} equal steps, {at_equal / theirs:.0f} times",
            flush=True,
        )


def with_passes() -> None:
    """Three passes at 16-QAM on the paper's link: the layered decoder's BLER over that of Sionna's."""
    for rate, snr_db in few(list(zip(RATES, (8, 12, 15, 18, 21, 24, 27), strict=True))):
        links = {name: fw.Link(qam=16, code=DECODERS[name](rate, 3)) for name in DECODERS}
        kinds: dict[str, Any] = {
            "ep": fw.Ep,
            "pa_ic_mlmp": fw.PaIcMlmp,
            "wide": partial(fw.load_receiver, "pa_ic_mlmp_wide"),
        }
        for detector, kind in few(list(kinds.items())):
            receivers = {name: fw.Fused(kind(link)) for name, link in links.items()}
            tally = fw.measure(
                fw.FrameSource(links["layered"], snr_db), receivers, fw.StopRule(scaled(256), scaled(256))
            )
            print(
                f"Rate {rate}, {snr_db} dB, {detector}: frames lost "
                f"{tally.frame_errors.tolist()}, BER ratio {shown(tally.ratio('layered', 'sionna'), '.2f')}",
                flush=True,
            )


def whole_runs() -> None:
    """Frames a second, with their simulation: 16-QAM on the paper's link at 18 dB, and a rate of 0.66."""
    frames = scaled(1024)
    for kind in few((fw.Mmse, fw.PaIcMlmp, fw.Ep)):
        rates = []
        for code in (None, *(DECODERS[name](0.66) for name in DECODERS)):
            link = fw.Link(qam=16, code=code)
            work = partial(
                fw.measure, fw.FrameSource(link, 18), {"one": fw.Fused(kind(link))}, fw.StopRule(frames, frames)
            )
            rates.append(frames / seconds(work, 3))
        print(
            f"{kind.__name__}: {rates[0]:.0f} uncoded; of that, {rates[1] / rates[0]:.2f} and {rates[2] / rates[0]:.2f}"
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*was built for another link")  # they differ in the decoder, on purpose
    run_sections(side_by_side, with_passes, whole_runs)

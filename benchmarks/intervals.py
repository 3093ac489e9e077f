"""How often the intervals hold the truth, and what importance sampling saves: python -m benchmarks.intervals"""

import math

import ftnwaft as fw
from benchmarks.common import few, run_sections, scaled

REPEATS = scaled(200, 1)
SAMPLINGS = {"plain": (1.0,), "importance": (1.0, 0.3, 0.1, 0.03)}


def coverage(title: str, receiver: fw.Receiver, snr_db: float, truth: float, stop: fw.StopRule) -> None:
    for name, powers in SAMPLINGS.items():
        sources = (fw.FrameSource(receiver.link, snr_db, seed, powers) for seed in range(1, REPEATS + 1))
        tallies = [fw.measure(source, {"": fw.Fused(receiver)}, stop) for source in sources]
        high = sum(tally.ber("").low > truth for tally in tallies)
        low = sum(tally.ber("").high < truth for tally in tallies)
        precise = sum(tally.stopped == "precision" for tally in tallies)
        print(f"| {title} | {name} | {1 - (low + high) / REPEATS:.1%} | {low} | {high} | {precise} |", flush=True)


def main() -> None:
    print("| Link | Sampling | Held the truth | Too low | Too high | Stopped by precision |\n" + "|---" * 6 + "|")
    flat = fw.Link(n=32, xi=1, ibo_db=0, amplifier=fw.LinearAmplifier(), channel=fw.PaperChannel(1, 0, 0))
    truth = (1 - math.sqrt(50 / 51)) / 2
    coverage("Flat Rayleigh, 20 dB", fw.Mmse(flat), 20, truth, fw.StopRule(256, 20_000, 0.3))

    for n, snr_db, stop in few(((32, 28, fw.StopRule(256, 2048, 0.3)), (128, 28, fw.StopRule(256, 512, 0.3)))):
        receiver = fw.Mp(fw.Link(n=n))
        source = fw.FrameSource(receiver.link, snr_db)
        known = fw.measure(source, {"": fw.Fused(receiver)}, fw.StopRule(*[scaled(200_000, 256)] * 2)).ber("")
        title = f"`mp`, N = {n}, {snr_db} dB, BER {known.value:.2e} ± {known.relative_half_width:.0%}"
        coverage(f"{title}, at most {stop.max_frames} frames", receiver, snr_db, known.value, stop)

    link, frames = fw.Link(), {"plain": scaled(131_072), "importance": scaled(8192)}
    cost = {}
    for name, powers in SAMPLINGS.items():
        stop = fw.StopRule(frames[name], frames[name])
        tally = fw.measure(fw.FrameSource(link, 32, 0, powers), {"": fw.Fused(fw.Mmse(link))}, stop)
        cost[name] = (
            frames[name] / (tally.effective_bad_frames("") or math.nan) - 1
        )  # a frame's variance over the squared mean
        print(f"mmse at 32 dB, {name}, {tally.frames} frames: {tally.ber('')}")
    print(f"Plain sampling needs {cost['plain'] / cost['importance']:.0f} times the frames for equal precision.")


if __name__ == "__main__":
    run_sections(main)

"""Sionna's dense detectors on our frames."""

import torch
from sionna.phy.mimo import EPDetector, LinearDetector

import ftnwaft as fw


def dense_inputs(link: fw.Link, frames: fw.Frames) -> tuple[torch.Tensor, ...]:
    """r, κ̃HGW and the covariance of noise plus distortion, as Sionna takes them."""
    calibration, count = link.calibration(), len(frames.bits)
    identity = torch.eye(link.n, dtype=link.dtype, device=link.device)
    columns = calibration.gain * link.pulses.receive(link.waveform(identity))
    matrices = torch.stack([frames.channel[i : i + 1].forward(columns).mT for i in range(count)])
    noise = frames.noise_variance + calibration.distortion_power * frames.channel.mean_power()[:, 0]
    return frames.received, matrices, noise[:, None, None] * identity


def sionna_lmmse(link: fw.Link) -> LinearDetector:
    width = link.constellation.bits_per_symbol
    return LinearDetector("lmmse", "bit", "maxlog", "qam", width, hard_out=True, device=str(link.device))


def sionna_ep(link: fw.Link) -> EPDetector:
    return EPDetector("bit", link.constellation.bits_per_symbol, hard_out=True, device=str(link.device))

"""Add a stage to the transmit chain: a DAC of 4 bits. Run it as `python examples/own_stage.py`."""

from pathlib import Path

import torch

import ftnwaft as fw
from ftnwaft.cli import main


class Dac(fw.Stage):
    """Rounds I and Q of the oversampled waveform, whose mean power is 1, to levels between ±1.6."""

    def forward(self, signal, link):
        levels = (torch.view_as_real(signal) / 0.2).floor().clamp(-8, 7) + 0.5
        return torch.view_as_complex(0.2 * levels)


if __name__ == "__main__":
    plain = fw.Link(n=128, qam=64, ibo_db=10)
    quantised = fw.Link(n=128, qam=64, ibo_db=10, stages=[Dac()])
    for name, link in (("Without the DAC", plain), ("With it", quantised)):
        papr, aclr = fw.measure_papr(link, 2000).level(0.01).value, fw.measure_emissions(link).aclr_db
        receivers = {"mmse": fw.Mmse(link), "ep": fw.Ep(link), "ep, built without it": fw.Ep(plain)}
        tally = fw.measure(fw.FrameSource(link, snr_db=50), receivers, fw.StopRule(64, 64))
        print(f"{name}: PAPR {papr:.1f} dB, ACLR {aclr:.1f} dB")
        for receiver, errors in zip(receivers, tally.bit_errors, strict=True):
            print(f"  {errors:6.0f} wrong bits with {receiver}")

    burst = Path("outputs/own_stage/burst.cf32")
    burst.unlink(missing_ok=True)
    main(["transmit", __file__, "--output", str(burst), "+stage._target_=__main__.Dac"])
    print(f"The burst's I takes {len(set(fw.read_iq(burst).real))} values.")

"""Write a receiver of your own, train it in a plain torch loop, and measure what that gains.

python examples/own_receiver.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import ftnwaft as fw


class GradientSteps(fw.UnrolledReceiver):
    """Each layer steps down the squared error, then pulls the symbols towards the constellation."""

    def __init__(self, link, layers=6):
        super().__init__(link, layers)
        self.log_step = torch.nn.Parameter(torch.full((layers,), -1.0))
        self.log_variance = torch.nn.Parameter(torch.zeros(layers))

    def iterate(self, observation):
        modulator, symbols = observation.modulator, observation.no_symbols()
        for step, variance in zip(self.log_step.exp(), self.log_variance.exp(), strict=True):
            samples = modulator.forward(symbols)
            error = observation.received - observation.distortion(samples) - observation.forward(samples)
            message = fw.Gaussian(symbols + step * modulator.adjoint(observation.adjoint(error)), variance)
            symbols, _ = observation.constellation.posterior(*message)
            yield fw.LayerOutput(symbols, message)


link, generator = fw.Link(n=64), torch.Generator().manual_seed(0)
receivers = {"untrained": GradientSteps(link), "trained": GradientSteps(link), "mmse": fw.Mmse(link)}

optimiser = torch.optim.Adam(receivers["trained"].parameters(), lr=0.1)
for _ in range(40):
    frames = link.sample(32, snr_db=18, generator=generator)
    llr = receivers["trained"](frames.received, frames.channel, frames.noise_variance).llr
    optimiser.zero_grad()
    torch.nn.functional.binary_cross_entropy_with_logits(llr, frames.bits.float()).backward()
    optimiser.step()

snrs_db = [8, 12, 16, 20]
tallies = [fw.measure(fw.FrameSource(link, snr_db), receivers, fw.StopRule(256, 256)) for snr_db in snrs_db]
for name in receivers:
    ber, low, high = zip(*(tally.ber(name) for tally in tallies), strict=True)
    plt.semilogy(snrs_db, ber, "o-", label=name)
    plt.fill_between(snrs_db, low, high, alpha=0.2)
plt.gca().set(xlabel="SNR (dB)", ylabel="BER, with its 95% interval")
plt.legend()
Path("outputs").mkdir(exist_ok=True)
plt.savefig("outputs/own_receiver.png")
print("Open outputs/own_receiver.png")

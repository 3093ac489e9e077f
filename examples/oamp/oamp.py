"""An unfolded OAMP with a controller, from the blocks that the shipped receivers are made of.

PYTHONPATH=examples/oamp python train.py --config-dir examples/oamp receiver=oamp link.qam=16 'training.snr_db=[28,34]'
"""

import ftnwaft as fw


class Oamp(fw.UnrolledReceiver):
    refines = True  # it asks for a better channel estimate between its layers
    cancels_distortion = True
    calibrated = True  # its LLRs are meant as probabilities

    def __init__(self, link, layers=6):
        super().__init__(link, layers)
        self.damping = fw.PerLayer(layers, start=0.9, ceiling=1)
        self.variance = fw.PerLayer(layers, start=1.0, ceiling=8)
        self.feedback = fw.PerLayer(layers, start=1.0, ceiling=2)
        self.control = fw.Controller(layers, values=3)

    def iterate(self, observation):
        schedule = self.layer_schedule(observation)
        prior = posterior = message = observation.first_belief()
        last_step = observation.no_symbols()
        for layer in range(self.layers):
            if layer:
                observation = observation.refined(prior, posterior, message)
            samples = observation.modulator.forward(posterior.mean)
            cleaned, distortion_left = fw.cancel_distortion(observation, fw.Gaussian(samples, posterior.variance))
            linear, _ = fw.lmmse_step(observation, cleaned, observation.noise_variance + distortion_left, prior)

            step = fw.Gaussian(linear.mean - prior.mean, linear.variance)
            error = cleaned - observation.forward(samples)
            evidence = fw.controller_evidence(observation, error, step, last_step, message, posterior)
            values = schedule.at(layer).steer(evidence)
            last_step = step.mean

            message = fw.Gaussian(linear.mean, linear.variance * values["variance"])
            posterior = fw.Gaussian(*observation.constellation.posterior(*message))
            prior = fw.damp(fw.extrinsic(posterior, message, values["feedback"]), prior, values["damping"])
            yield fw.LayerOutput(posterior.mean, message, values=values)

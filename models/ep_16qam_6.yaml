# ftnwaft train --config models/ep_16qam_6.yaml
receiver: {_target_: ftnwaft.Ep, layers: 6}
link: {qam: 16}
sampling: importance
training: {snr_db: [26, 38], snr_slope: 2.0, learning_rate: 0.04, half_life: 120}
trainer: {max_steps: 400}

# ftnwaft train --config models/ep_16qam_6.yaml
receiver: {_target_: ftnwaft.Ep, layers: 6}
link: {qam: 16}
sampling: importance
training: {snr_db: [26, 36], snr_slope: 1.5, learning_rate: 0.03, half_life: 200, validation_frames: 2048}
trainer: {max_steps: 600, val_check_interval: 150}

# ftnwaft train --config models/ep_wide.yaml
receiver: {_target_: ftnwaft.Ep, layers: 12}
sampling: importance
training:
  cases:
    - {snr_db: [12, 28]}
    - {n: 256, qam: 16, ibo_db: 0, snr_db: [24, 38]}
    - {qam: 64, snr_db: [34, 46]}
    - {n: 128, qam: 16, ibo_db: 8, snr_db: [26, 40]}
    - {n: 256, alpha: 0.6, xi: 0.6, snr_db: [20, 34]}
  snr_slope: 1.5
  learning_rate: 0.025
  half_life: 150
  validation_frames: 1920
trainer: {max_steps: 400, val_check_interval: 80}

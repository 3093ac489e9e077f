# ftnwaft train --config models/ep_wide.yaml
receiver: {_target_: ftnwaft.Ep, layers: 12}
sampling: importance
fade_powers: [1.0, 0.5, 0.25, 0.15, 0.1, 0.05]
training:
  cases:
    - {snr_db: [14, 28]}
    - {n: 256, qam: 16, ibo_db: 0, snr_db: [26, 36]}
    - {qam: 64, snr_db: [36, 44]}
    - {n: 128, qam: 16, ibo_db: 8, snr_db: [28, 40]}
    - {n: 256, alpha: 0.6, xi: 0.6, snr_db: [22, 32]}
  snr_slope: 2.0
  batch_size: 48
  learning_rate: 0.03
  half_life: 150
  validation_frames: 3840
trainer: {max_steps: 600, val_check_interval: 150, gradient_clip_val: 2.0e-4}

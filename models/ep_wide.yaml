# ftnwaft train --config models/ep_wide.yaml
receiver: {_target_: ftnwaft.Ep, layers: 12, learn: [control]}
training:
  cases:
    - {n: 128, snr_db: [4, 24]}
    - {n: 128, qam: 16, alpha: 0, snr_db: [18, 36]}
    - {n: 256, qam: 16, ibo_db: 0, snr_db: [20, 34]}
    - {n: 256, qam: 64, snr_db: [30, 44]}
    - {n: 64, alpha: 0, ibo_db: -2, snr_db: [4, 24]}
    - {n: 512, qam: 16, snr_db: [20, 32]}
    - {n: 128, alpha: 0.6, xi: 0.6, snr_db: [14, 30]}
    - {n: 128, qam: 64, alpha: 0.2, ibo_db: 8, snr_db: [28, 48]}
    - {n: 128, qam: 256, alpha: 1, ibo_db: 6, snr_db: [38, 56]}
    - {n: 128, qam: 16, channel: tdl, snr_db: [22, 34]}
  snr_slope: 0.0
  focus: 0.5
  earlier_layers: 0.1
  learning_rate: 0.01
  half_life: 400
  validation_frames: 2560
trainer: {max_steps: 1500, val_check_interval: 500, gradient_clip_val: 0.001}

# ftnwaft train --config models/ep_estimated.yaml
receiver: {_target_: ftnwaft.Ep, layers: 12, cg_steps: 12}
csi: {_target_: ftnwaft.EstimatedCsi, estimator: dense, revision: 1}
sampling: importance
fade_powers: [1.0, 0.5, 0.25, 0.1]
training:
  cases:
    - {qam: 16, snr_db: [24, 34]}
    - {snr_db: [14, 24]}
  learning_rate: 0.02
  half_life: 100
  validation_frames: 1024
trainer: {max_steps: 240, val_check_interval: 80, gradient_clip_val: 2.0e-4}

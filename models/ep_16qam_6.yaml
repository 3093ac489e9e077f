# ftnwaft train --config models/ep_16qam_6.yaml
receiver: {_target_: ftnwaft.Ep, layers: 6, cg_steps: 12}
link: {qam: 16}
sampling: importance
fade_powers: [1.0, 0.3, 0.15, 0.1, 0.07, 0.04]
training:
  snr_db: [29, 35]
  snr_slope: 2.5
  batch_size: 64
  learning_rate: 0.06
  half_life: 180
  validation_frames: 3072
trainer: {max_steps: 800, val_check_interval: 200, gradient_clip_val: 2.0e-4}

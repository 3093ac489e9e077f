# ftnwaft train --config models/ep_16qam_4.yaml
receiver: {_target_: ftnwaft.Ep, layers: 4, learn: [control]}
link: {qam: 16}
sampling: importance
fade_powers: [1.0, 0.5, 0.3, 0.15, 0.1, 0.05]
training:
  snr_db: [22, 38]
  snr_slope: 2.0
  earlier_layers: 0.0
  learning_rate: 0.01
  half_life: 400
  validation_frames: 2048
trainer: {max_steps: 1500, val_check_interval: 250, gradient_clip_val: 0.01}

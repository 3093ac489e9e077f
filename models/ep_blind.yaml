# ftnwaft train --config models/ep_blind.yaml
receiver: {_target_: ftnwaft.Ep, layers: 20, cg_steps: 8, learn: [control, estimation]}
receiver_amplifier: learned
csi: {_target_: ftnwaft.EstimatedCsi, retries: 0}
link: {qam: 16, pilot_power: auto}
training:
  cases:
    - {channel: tdl, snr_db: [24, 38]}
    - {csi: {fractional: true}, amplifier: saleh, ibo_db: 8, snr_db: [18, 32]}
    - {csi: perfect, qam: 64, amplifier: saleh, ibo_db: 10, snr_db: [27, 38]}
    - {csi: {fractional: true}, qam: 4, snr_db: [10, 22]}
    - {channel: tdl, qam: 64, amplifier: rapp_ampm, snr_db: [36, 46]}
    - {n: 128, qam: 4, snr_db: [14, 36]}
    - {csi: perfect, qam: 64, snr_db: [30, 42]}
    - {csi: {fractional: true}, amplifier: rapp_ampm, snr_db: [20, 38]}
    - {channel: {_target_: ftnwaft.TdlChannel, model: A, delay_spread_ns: 200}, amplifier: linear, snr_db: [20, 34]}
    - {csi: perfect, amplifier: limiter, ibo_db: 3, alpha: 0.3, snr_db: [19, 30]}
    - {channel: tdl, snr_db: [26, 34]}
    - {csi: perfect, n: 128, amplifier: linear, snr_db: [24, 42]}
    - {channel: {_target_: ftnwaft.TdlChannel, model: B}, qam: 64, snr_db: [38, 46]}
    - {csi: perfect, n: 256, amplifier: rapp_ampm, snr_db: [26, 40]}
  batch_size: 16
  snr_slope: 0.0
  focus: 0.5
  earlier_layers: 0.5
  learning_rate: 0.01
  half_life: 600
  validation_frames: 896
trainer: {max_steps: 2240, val_check_interval: 448, gradient_clip_val: 0.001}

# PA-IC-MLMP with a controller, trained over many links so that one model serves them all.
receiver: {learn: [damping, variance, control]}
link: {qam: 16}
training:
  cases:  # mostly short frames, which are cheaper and fail more often
    - {n: 128, snr_db: [20, 40]}
    - {n: 128, qam: 64, snr_db: [32, 50]}
    - {n: 128, qam: 4, snr_db: [0, 26]}
    - {n: 128, channel: tdl, snr_db: [22, 40]}
    - {n: 128, alpha: 0, snr_db: [10, 44]}
    - {n: 256, xi: 0.8, snr_db: [28, 42]}
    - {n: 128, qam: 4, alpha: 0.6, xi: 0.6, snr_db: [12, 36]}
    - {n: 128, qam: 256, alpha: 1, ibo_db: 8, snr_db: [24, 60]}
    - {n: 128, ibo_db: 0, snr_db: [26, 44]}
    - {n: 64, qam: 4, alpha: 0, ibo_db: 2, snr_db: [0, 32]}
    - {n: 256, qam: 64, snr_db: [38, 50]}
    - {n: 128, qam: 64, alpha: 0.4, xi: 1, ibo_db: 6, snr_db: [0, 46]}
    - {n: 512, snr_db: [24, 36]}
    - {n: 64, alpha: 0.2, ibo_db: 10, snr_db: [6, 60]}
    - {n: 128, qam: 4, alpha: 1, snr_db: [14, 32]}
    - {n: 128, channel: {max_doppler: 0.3}, snr_db: [28, 44]}
    - {n: 64, qam: 256, alpha: 0, snr_db: [0, 60]}
    - {n: 64, qam: 64, xi: 1, channel: awgn, snr_db: [6, 32]}
  snr_slope: 0.0
  focus: 0.5
  earlier_layers: 0.1
  learning_rate: 0.02
  half_life: 400
  validation_frames: 1152
trainer: {max_steps: 1440, val_check_interval: 180, gradient_clip_val: 0.001}

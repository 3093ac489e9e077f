# The README's picture: ftnwaft evaluate --config benchmarks/no_floor_curve.yaml --checkpoint pa_ic_mlmp_wide
receivers: [mmse, pa_ic_mlmp, learned, ep]
snr_db: [16, 20, 24, 28, 32, 36]
stop: {min_frames: 512, max_frames: 24576, precision: 0.2}

# The settings where the paper's receiver floors, for a trained one. Rare frames carry the errors, so it takes many.
# ftnwaft evaluate --config benchmarks/no_floor.yaml --checkpoint pa_ic_mlmp_wide
receivers: [learned]
cases:
  - {qam: 16, snr_db: [36]}
  - {qam: 16, ibo_db: 0, snr_db: [36]}
  - {qam: 4, alpha: 0.6, xi: 0.6, snr_db: [32]}
  - {qam: 64, snr_db: [44]}
stop: {min_frames: 16384, max_frames: 65536, precision: 0.2}

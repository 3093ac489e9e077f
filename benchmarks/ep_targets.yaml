# The settings where the paper's receiver floors.
# ftnwaft evaluate --config benchmarks/ep_targets.yaml
receivers: [mmse, pa_ic_mlmp, ep]
cases:
  - {qam: 4, snr_db: [28]}
  - {qam: 16, snr_db: [36]}
  - {qam: 16, ibo_db: 0, snr_db: [36]}
  - {qam: 64, snr_db: [44]}
  - {alpha: 0.6, xi: 0.6, snr_db: [32]}
sampling: importance
stop: {min_frames: 8192, max_frames: 16384, precision: 0.15}

# What estimating the channel costs. Run it twice:
# ftnwaft evaluate --config benchmarks/estimation.yaml csi=perfect
# ftnwaft evaluate --config benchmarks/estimation.yaml csi=estimated
receivers: [ep]
cases:
  - {qam: 4, snr_db: [20, 22, 30, 34]}
  - {qam: 16, snr_db: [27, 30, 34, 42]}
sampling: importance
target_ber: [1.0e-3]
stop: {min_frames: 4096, max_frames: 4096}

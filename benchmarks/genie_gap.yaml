# The SNR that EP and the genie need for BER 1e-4.
# ftnwaft evaluate --config benchmarks/genie_gap.yaml --checkpoint pa_ic_mlmp_wide
receivers: [ep, genie]
cases:
  - {qam: 4, snr_db: [22.5, 24.5]}
  - {qam: 16, snr_db: [29, 30.5, 32, 33.5]}
sampling: importance
target_ber: [1.0e-4]
stop: {min_frames: 6144, max_frames: 6144}

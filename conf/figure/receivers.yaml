# Beyond the paper: every receiver and the genie bound, at 4-QAM and 16-QAM.
receivers: [mmse, mp, pa_ic_mlmp, ep, genie]
cases:
  - {qam: 4, snr_db: [8, 12, 16, 20, 24, 28]}
  - {qam: 16, snr_db: [16, 20, 24, 28, 32, 36]}
sampling: importance
stop: {min_frames: 1024, max_frames: 6144, precision: 0.1}

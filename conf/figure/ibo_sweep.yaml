# The paper's Fig. 5: BER against the benchmark's back-off at 16 dB.
adaptive_ibo: true
cases:
  - {alpha: 1, xi: 1}
  - {alpha: 0.8, xi: 0.8}
sweep: {ibo_db: [-4, -2, 0, 2, 4, 6, 8]}
snr_db: 16
receivers: [mmse, mp, pa_ic_mlmp]
sampling: importance
stop: {min_frames: 1024, max_frames: 4096, precision: 0.1}

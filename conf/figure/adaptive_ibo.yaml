# The paper's Fig. 4(b): each waveform's back-off is 4 dB less its PAPR reduction.
link: {ibo_db: 4.0}
adaptive_ibo: true
cases:
  - {alpha: 1, xi: 1}
  - {alpha: 0.8, xi: 0.8}
  - {alpha: 0.6, xi: 0.6}
snr_db: [8, 12, 16, 20, 24]
receivers: [mmse, mp, pa_ic_mlmp]
sampling: importance
stop: {min_frames: 1024, max_frames: 4096, precision: 0.1}

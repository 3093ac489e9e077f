# The paper's Fig. 6: BER and effective throughput for three compression factors.
link: {alpha: 0.9}
sweep: {xi: [1.0, 0.9, 0.8]}
snr_db: [4, 8, 12, 16, 20, 24]
receivers: [mmse, mp, pa_ic_mlmp]
sampling: importance
stop: {min_frames: 1024, max_frames: 4096, precision: 0.1}

# The paper's Fig. 4(a): BER against SNR at a fixed back-off. The WAFT orders are our choice.
link: {xi: 0.9, ibo_db: 4.0}
sweep: {alpha: [0.1, 0.5, 0.9]}
snr_db: [8, 12, 16, 20, 24]
receivers: [mmse, mp, pa_ic_mlmp]
sampling: importance
stop: {min_frames: 1024, max_frames: 4096, precision: 0.1}

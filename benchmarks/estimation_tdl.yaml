# The same on TDL-C, 300 ns, 500 km/h.
channel: tdl
receivers: [ep]
snr_db: [18, 20, 22, 26]
target_ber: [1.0e-3]
stop: {min_frames: 1024, max_frames: 1024}

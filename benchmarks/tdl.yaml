# 16-QAM on TDL-C, 300 ns, 500 km/h: ftnwaft evaluate --config benchmarks/tdl.yaml
channel: tdl
link: {qam: 16}
receivers: [mmse, pa_ic_mlmp, ep]
snr_db: [24, 28, 32, 36]
stop: {min_frames: 1024, max_frames: 8192, precision: 0.2}

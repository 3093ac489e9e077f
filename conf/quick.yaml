# What `ftnwaft figures --quick` lays over each figure.
stop: {min_frames: 256, max_frames: 512, precision: 0.25}
papr_frames: 30000

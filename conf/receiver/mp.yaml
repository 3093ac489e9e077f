_target_: ftnwaft.Mp
layers: 15
damping: 0.6
distortion_as_noise: true
learn: [damping]  # in training; also: variance, control, equaliser, estimation

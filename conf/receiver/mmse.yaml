_target_: ftnwaft.Mmse
distortion_as_noise: true
tolerance: 1.0e-4

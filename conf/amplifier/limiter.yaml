_target_: ftnwaft.SoftLimiter
saturation: 1.0

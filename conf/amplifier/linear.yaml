_target_: ftnwaft.LinearAmplifier
saturation: 1.0

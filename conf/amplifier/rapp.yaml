_target_: ftnwaft.RappAmplifier
saturation: 1.0
smoothness: 2.0

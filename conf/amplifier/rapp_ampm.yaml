_target_: ftnwaft.RappAmPmAmplifier
saturation: 1.0
smoothness: 2.0
phase_deg: 15.0
phase_knee: 1.0
phase_order: 4.0

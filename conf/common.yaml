seed: 0
snr_reference: saturation  # or received, ebn0, density, band
precision: float32
sampling: plain            # or importance: more deep fades, weighted back
fade_powers: [1.0, 0.3, 0.1, 0.03]
aclr_method: adjacent      # what an ACLR limit means: the adjacent channel, as 3GPP measures it; or total: all leakage

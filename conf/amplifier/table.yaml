# An invented example: replace the three lists with your own curves, or give a path.
_target_: ftnwaft.TableAmplifier
input_amplitude: [0.2, 0.4, 0.6, 0.8, 1.0, 1.3]
output_amplitude: [0.2, 0.395, 0.575, 0.72, 0.82, 0.88]
phase_deg_table: [0.0, 0.5, 1.5, 4.0, 7.0, 11.0]
path: null  # a CSV such as Pin (dBm),Pout (dBm),Phase (deg); its content replaces the lists
saturation: null  # the input at 0 dB of back-off; null is the largest output over the small-signal gain
normalise: null   # true: a gain of 1, and the largest output at an input of 1; null: true for a file only

# OFDM with an iterative receiver that cancels the distortion.
settings:                # as evaluate takes them
  modulator: ofdm
  link.xi: 1
  link.rolloff: 0.1
choices:                 # the search starts from the first of each list
  modulator.symbols: [1, 2]
  receiver: [ep_wide, ep]
estimated:               # laid over both with csi=estimated
  settings:
    link.pilot: symbols
  choices:
    receiver: [ep]
    link.pilot_power: [null, auto]

# The standard's baseline: OFDM within 3GPP's EVM limit, and one gain for each subcarrier.
settings:
  modulator: ofdm
  link.xi: 1
  link.rolloff: 0.1
  evm_limit: auto
  receiver: one_tap
choices:
  modulator.symbols: [1, 2, 4]
  modulator.empty: [0, 6]
estimated:
  settings:
    link.pilot: symbols
  choices:
    link.pilot_power: [null, auto]
    csi.estimator: [textbook, auto]

# Affine frequency division multiplexing.
settings:
  modulator: afdm
  link.xi: 1
choices:
  link.rolloff: [0.1, 0.2]
  receiver: [ep_wide, ep]
estimated:
  choices:
    receiver: [ep]
    pilots:
      - {link.pilot: superimposed, link.pilot_power: auto}
      - {link.pilot: runs}

# OTFS with one guard a frame.
settings:
  modulator: otfs
  link.xi: 1
  link.rolloff: 0.1
choices:
  modulator.doppler_bins: [4, 16]
  receiver: [ep_wide, ep]
estimated:
  choices:
    receiver: [ep]
    pilots:
      - {link.pilot: superimposed, link.pilot_power: auto}
      - {link.pilot: runs}

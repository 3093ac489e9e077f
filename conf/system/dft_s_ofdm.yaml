# A single carrier, as in the uplink of LTE and 5G.
settings:
  modulator: dft_s_ofdm
  link.xi: 1
choices:
  link.rolloff: [0.1, 0.2]
  receiver: [ep_wide, ep]
estimated:
  choices:
    receiver: [ep]
    pilots:              # settings that go together
      - {link.pilot: superimposed, link.pilot_power: auto}
      - {link.pilot: runs}

# Extended Vehicular A, 3GPP TS 36.101 Annex B.2. Override the two lists for a profile of your own.
_target_: ftnwaft.ProfileChannel
delays_ns: [0, 30, 150, 310, 370, 710, 1090, 1730, 2510]
powers_db: [0.0, -1.5, -1.4, -3.6, -0.6, -9.1, -7.0, -12.0, -16.9]
carrier_ghz: 4.0
speed_kmh: 500
symbol_rate_mhz: 7.68
k_factor_db: null  # line of sight over scattered power, in the first tap
shift_hz: 0.0      # added to every Doppler

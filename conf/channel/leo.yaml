# An invented low-orbit example, not a standard: a strong direct ray and one weak echo.
_target_: ftnwaft.ProfileChannel
delays_ns: [0, 400]
powers_db: [0.0, -20.0]
carrier_ghz: 2.0
speed_kmh: 120    # of the terminal
symbol_rate_mhz: 7.68
k_factor_db: 12.0
shift_hz: 40000   # the satellite's own Doppler, left uncorrected: 6 km/s along the line of sight

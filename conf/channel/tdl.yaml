# 3GPP TR 38.901
_target_: ftnwaft.TdlChannel
model: C               # A, B, C; or D, E with a line of sight
delay_spread_ns: 300
carrier_ghz: 4.0
speed_kmh: 500
symbol_rate_mhz: 7.68  # the Nyquist rate; symbols are sent at this over xi

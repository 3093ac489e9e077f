# Receivers know only these bounds. null takes the channel model's.
_target_: ftnwaft.EstimatedCsi
max_delay: null    # symbols
max_doppler: null  # cycles a frame
fractional: null   # whether delays may lie between symbols
rounds: 6          # the most turns of estimator and detector; joint works inside a layered receiver instead
retries: 2         # fresh starts, by the same receiver, for a frame that joint leaves in doubt: 0 to 2
estimator: auto    # joint or slot, as suits the pilots; or textbook, the baseline for pilot symbols

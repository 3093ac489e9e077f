_target_: ftnwaft.PaperChannel
paths: 3
max_delay: 5      # symbols
max_doppler: 1.0  # cycles a frame

_target_: ftnwaft.DftSpreadOfdm
symbols: 1  # OFDM symbols a frame, each with its guard; the FFT has link.n/symbols points
empty: 0    # subcarriers left empty at each edge

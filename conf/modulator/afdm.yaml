_target_: ftnwaft.Afdm
c1: null  # chirp rate in time; null is 7/(2n)
c2: 0.0   # chirp rate over the symbols

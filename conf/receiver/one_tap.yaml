_target_: ftnwaft.OneTap  # for modulator=ofdm

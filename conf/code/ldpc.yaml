_target_: ftnwaft.LdpcCode
rate: 0.5
iterations: 1      # passes of detector and decoder; mmse and one_tap make only one
decoder_steps: 20  # of belief propagation, in each pass
crc_bits: 16       # of the information bits; they only decide the base graph. With 0 it is that of Sionna's encoder

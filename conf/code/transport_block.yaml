# The CRC, segmentation and rate matching of 3GPP TS 38.212.
_target_: ftnwaft.TransportBlock
rate: 0.5          # the target; the payload is the size that NR gives for it
size: null         # the payload in bits, in place of rate
iterations: 1      # passes of detector and decoder; mmse and one_tap make only one
decoder_steps: 20  # of belief propagation, in each pass

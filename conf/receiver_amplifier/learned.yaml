# Receivers know neither the amplifier nor the back-off, and learn both from each frame.
_target_: ftnwaft.LearnedAmplifier

"""The stages between the modulator and the amplifier."""

"""From a capture of an amplifier to its model."""

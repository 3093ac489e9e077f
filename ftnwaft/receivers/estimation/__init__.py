"""Estimators of the channel and the amplifier. ``interface`` says how they and a detector work together."""

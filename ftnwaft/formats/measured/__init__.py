"""Amplifier curves and channel paths that were measured or traced."""

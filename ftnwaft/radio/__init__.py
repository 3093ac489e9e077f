"""Bursts for a software radio: from a file to a waveform, and from a recording back."""

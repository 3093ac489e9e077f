"""The detectors for one frame, compiled by Numba."""

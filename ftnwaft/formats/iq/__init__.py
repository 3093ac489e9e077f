"""Recordings of I and Q. ``reader`` opens them all."""

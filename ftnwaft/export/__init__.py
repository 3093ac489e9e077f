"""Trained receivers as programs that run without this package."""

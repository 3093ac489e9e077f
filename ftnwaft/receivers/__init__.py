"""Receivers, one algorithm a file."""

"""Composing and checking settings, without torch."""

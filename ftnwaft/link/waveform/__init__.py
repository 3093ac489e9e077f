"""Constellation, WAFT, guard and pulse shaping."""

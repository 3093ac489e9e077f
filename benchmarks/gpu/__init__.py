"""Holds a GPU against the CPU, and times both: see ``__main__``."""

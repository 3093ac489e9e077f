"""Folders, processes and Hydra's launchers."""

"""Tensors, random draws and compiled kernels, with nothing of radio in them."""

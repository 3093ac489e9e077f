"""What prepares and runs the kernels. Nothing here imports Numba."""

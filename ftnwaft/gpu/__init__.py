"""What makes a CUDA GPU fast: Triton kernels for the sums over diagonals and checks, and replayed graphs."""

"""Compiled CPU inference. The torch receivers are the definition; these kernels follow them step by step."""

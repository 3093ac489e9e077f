"""Training of unrolled receivers with Lightning."""

"""Where the operators come from, when the receiver is not told them."""

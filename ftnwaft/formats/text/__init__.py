"""Tables as people and instruments type them."""

"""What makes an iteration trainable: per-layer values, their schedule, and the controller."""

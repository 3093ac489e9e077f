"""The receiver's model of its frames, as operators."""

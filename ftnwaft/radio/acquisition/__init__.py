"""Finding a burst in a recording."""

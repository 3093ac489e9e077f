"""From a burst that was found to its payload."""

"""Channel models, and the channel value that receivers take."""

"""Power amplifier models and their Bussgang gain."""

# No stage is added to the transmit chain. docs/api.md shows how to write one.
{}

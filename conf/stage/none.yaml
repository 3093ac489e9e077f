# No stage is added to the transmit chain. This group takes one, which may call others: see docs/api.md.
{}

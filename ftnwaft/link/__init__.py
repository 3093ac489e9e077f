"""From bits to received samples: the transmit chain, the channel and the noise."""

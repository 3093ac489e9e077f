"""Monte Carlo simulation, its statistics and its reports."""

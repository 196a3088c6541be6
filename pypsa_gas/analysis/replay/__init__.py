"""A solved schedule, simulated again: on a finer grid, or after an outage."""

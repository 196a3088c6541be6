"""From a checked network to an optimal schedule. The manual draws the way of the data."""

"""Studies of a network, which leave it as it is."""

"""The equations that carry injected gases through the network. Without any, they add nothing."""

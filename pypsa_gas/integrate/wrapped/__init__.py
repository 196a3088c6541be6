"""What we do when one of PyPSA's own methods is called on a network with gas."""

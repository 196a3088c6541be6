"""Gas elements as PyPSA components: their attributes, and adding, reading and checking them."""

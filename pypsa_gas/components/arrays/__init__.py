"""Gas elements as NumPy arrays over steps, with the pressures and flows on them."""

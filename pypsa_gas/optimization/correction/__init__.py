"""Correction by replay: a fine simulation of each schedule mends the equations that gave it."""

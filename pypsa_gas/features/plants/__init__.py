"""Coupled plants: Generators that draw their fuel from a gas node."""

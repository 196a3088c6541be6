"""Wrappers of PyPSA's own methods, which keep the gas tables consistent."""

"""Pressures and flows from given injections and settings, without optimising."""

from pypsa_gas.simulation.run import simulate

__all__ = ["simulate"]

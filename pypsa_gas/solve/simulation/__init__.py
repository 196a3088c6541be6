"""Pressures and flows from given injections and settings, without optimising."""

from pypsa_gas.solve.simulation.run import simulate

__all__ = ["simulate"]

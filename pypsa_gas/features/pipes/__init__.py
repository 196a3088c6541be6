"""Pipes: mass, momentum and friction in segments, and the linepack that they hold."""

KINDS = {"Pipe": ("Link", "pipes")}

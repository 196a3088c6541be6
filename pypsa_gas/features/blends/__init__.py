"""Blends: other gases that are injected, and followed through the network."""

KINDS = {"Injection": ("Link", "injections")}

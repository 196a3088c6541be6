"""Corridors: long pipelines of any size, with a station after each section."""

KINDS = {"Corridor": ("Link", "corridors")}

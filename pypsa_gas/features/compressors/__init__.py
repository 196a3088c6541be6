"""Compressors, with their drives and the maps of their machines."""

KINDS = {"Compressor": ("Link", "compressors")}

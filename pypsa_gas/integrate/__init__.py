"""Changing a user's network: converting Links, coupling plants, merging and resampling."""

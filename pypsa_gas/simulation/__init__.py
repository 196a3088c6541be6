"""Pressures and flows from given injections and settings, without optimising."""

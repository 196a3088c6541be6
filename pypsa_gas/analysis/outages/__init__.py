"""Outages: what can fail, how long the schedule lasts, and what a new one must shed."""

"""Solving the linopy model, simulating, and writing results back."""

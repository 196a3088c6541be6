"""The search over integers with exact physics, and the heuristics that propose their settings."""

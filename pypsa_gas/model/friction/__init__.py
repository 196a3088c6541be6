"""One file for each way to write γ = m·|m| / p."""

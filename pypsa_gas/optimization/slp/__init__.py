"""Sequential linear programming, with its coarse start and its Newton finish."""

"""Charts: one description each, drawn by matplotlib or plotly."""

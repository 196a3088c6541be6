"""The network on a map: one scene, drawn by matplotlib or plotly."""

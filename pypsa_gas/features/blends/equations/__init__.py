"""The equations of a blend, for each kind of place that holds or passes gas."""

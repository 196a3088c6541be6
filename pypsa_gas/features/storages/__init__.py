"""Storage: Stores whose rates follow their fill, and whose filling takes compression."""

KINDS = {"Storage": ("Store", "storages")}

"""Networks from the user's own tables."""

from pypsa_gas.io.tables.reader import read_tables

__all__ = ["read_tables"]

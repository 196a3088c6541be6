"""Networks and nominations of GasLib."""

from pypsa_gas.io.gaslib.archive import gaslib_scenarios
from pypsa_gas.io.gaslib.reader import read_gaslib

__all__ = ["gaslib_scenarios", "read_gaslib"]

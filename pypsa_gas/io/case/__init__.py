"""The case folders of Raheli, Werner and Kazempour (2025)."""

from pypsa_gas.io.case.files import is_case
from pypsa_gas.io.case.network import read_case

__all__ = ["is_case", "read_case"]

"""Pressure, friction and linepack for PyPSA. Importing this gives every Network `n.gas`."""

from pypsa_gas import patches
from pypsa_gas.accessor import GasAccessor
from pypsa_gas.errors import GasError, GasWarning

__all__ = ["GasAccessor", "GasError", "GasWarning"]

patches.install(GasAccessor, lambda n: None, lambda n: None, lambda n: [])

"""pandapipes networks, in both directions."""

from pypsa_gas.io.pandapipes.reader import from_pandapipes
from pypsa_gas.io.pandapipes.writer import to_pandapipes, write_pandapipes

__all__ = ["from_pandapipes", "to_pandapipes", "write_pandapipes"]

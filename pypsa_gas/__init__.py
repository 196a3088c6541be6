"""Pressure, friction and linepack for PyPSA. Importing this gives every Network `n.gas`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pypsa_gas import patches
from pypsa_gas.accessor import GasAccessor
from pypsa_gas.components.state import State
from pypsa_gas.errors import GasError, GasWarning
from pypsa_gas.integrate.wrapped.handlers import HANDLERS

if TYPE_CHECKING:
    from pypsa_gas.analysis.sweep import sweep
    from pypsa_gas.io.case import read_case
    from pypsa_gas.io.demo import demo_network
    from pypsa_gas.io.gaslib import gaslib_scenarios, read_gaslib
    from pypsa_gas.io.matgas import read_matgas
    from pypsa_gas.io.pandapipes import from_pandapipes, to_pandapipes, write_pandapipes
    from pypsa_gas.io.tables import read_tables
    from pypsa_gas.optimization.hook import extra_functionality, highs_options
    from pypsa_gas.result import Result
    from pypsa_gas.workflows.pypsa_eur import pypsa_eur

__version__ = "0.4.0"

__all__ = [
    "GasAccessor",
    "GasError",
    "GasWarning",
    "Result",
    "State",
    "demo_network",
    "extra_functionality",
    "from_pandapipes",
    "gaslib_scenarios",
    "highs_options",
    "pypsa_eur",
    "read_case",
    "read_gaslib",
    "read_matgas",
    "read_tables",
    "sweep",
    "to_pandapipes",
    "write_pandapipes",
]

# Loaded on first use, to keep the import short.
_MODULES = {
    "Result": "result",
    "demo_network": "io.demo",
    "extra_functionality": "optimization.hook",
    "from_pandapipes": "io.pandapipes",
    "gaslib_scenarios": "io.gaslib",
    "highs_options": "optimization.hook",
    "pypsa_eur": "workflows.pypsa_eur",
    "read_case": "io.case",
    "read_gaslib": "io.gaslib",
    "read_matgas": "io.matgas",
    "read_tables": "io.tables",
    "sweep": "analysis.sweep",
    "to_pandapipes": "io.pandapipes",
    "write_pandapipes": "io.pandapipes",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pypsa_gas' has no attribute {name!r}")
    return getattr(import_module(f"pypsa_gas.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


patches.install(GasAccessor, HANDLERS)

"""The nonlinear laws of a model. A new one needs a file here and a place in this list."""

from __future__ import annotations

from pypsa_gas.optimization.laws.colebrook import ColebrookLaw
from pypsa_gas.optimization.laws.friction import FrictionLaw
from pypsa_gas.optimization.laws.power import PowerLaw
from pypsa_gas.optimization.scaling.scaling import Scaling
from pypsa_gas.solvers.laws import Laws, NonlinearLaw


def laws_of(scaling: Scaling, planes: int) -> Laws:
    """Friction comes first, which is where the methods that write it their own way look."""
    gas = scaling.gas
    friction = FrictionLaw.of(scaling, planes)
    laws: list[NonlinearLaw] = [
        friction if gas.grid.friction == "constant" else ColebrookLaw.around(friction, gas.grid)
    ]
    if gas.drives is not None and gas.drives.present.any():
        laws.append(PowerLaw.of(scaling, gas.drives))
    return Laws(tuple(laws))

"""The nonlinear laws of a model. A new one needs a file here and a place in this list."""

from __future__ import annotations

from pypsa_gas.optimization.laws.friction import FrictionLaw
from pypsa_gas.optimization.scaling.scaling import Scaling
from pypsa_gas.solvers.laws import Laws


def laws_of(scaling: Scaling, planes: int) -> Laws:
    """Friction comes first, which is where the methods that write it their own way look."""
    return Laws((FrictionLaw.of(scaling, planes),))

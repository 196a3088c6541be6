"""One file for each solver."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module

from pypsa_gas.solve.problem import Answer

# The module and the pip package of the solvers that are extras.
OPTIONAL = {
    "scip": ("pyscipopt", "pyscipopt"),
    "gurobi": ("gurobipy", "gurobipy"),
    "pounce": ("pounce", "pounce-solver"),
    "ipopt": ("cyipopt", "cyipopt"),
}


def branching_backend(name: str) -> Callable[..., Answer]:
    """`solve` of SCIP or Gurobi, which take integers together with quadratic constraints."""
    return import_module(f"{__name__}.{name}").solve

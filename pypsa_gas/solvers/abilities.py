"""What each solver can do. A new one needs a file in `backends/` and a row here."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import linopy
import numpy as np
from scipy import sparse

from pypsa_gas.errors import GasError, listed, require_package
from pypsa_gas.solvers.backends import clarabel, highs, ipopt, piqp, scip
from pypsa_gas.solvers.backends import linopy as through_linopy
from pypsa_gas.solvers.program import TOLERANCE, QuadraticProgram, SearchLimits, Solution

Backend = Callable[..., Solution]


@dataclass(frozen=True)
class Abilities:
    """A solver's function for each kind of program, or None where the default solvers step in.

    convex      (program, accuracy, seconds, options, price_level), with duals
    mixed       (program, limits, start, options), for integers with quadratic costs
    conic       (program, cones, limits, start, options), for integers with cones
    nonlinear   (reduction, laws, start, seconds, options), for a local optimum
    """

    convex: Backend | None = None
    mixed_integer: Backend | None = None
    conic: Backend | None = None
    nonlinear: Backend | None = None
    # The module and the pip package of a solver that is an extra.
    package: tuple[str, str] | None = None
    # Whether it may be named for programs without cones or nonlinear laws.
    linear: bool = field(default=True, kw_only=True)


def _gurobi(*arguments: Any) -> Solution:
    from pypsa_gas.solvers.backends import gurobi

    return gurobi.solve(*arguments)


def _without_cones(conic: Backend) -> Backend:
    """Return a conic solver's function as one for mixed-integer programs without cones."""
    return lambda program, *rest: conic(program, [], *rest)


def _interior_point(module: str, package: str) -> Abilities:
    """Return the abilities of a nonlinear solver that has Ipopt's interface."""
    return Abilities(
        nonlinear=partial(ipopt.solve, module), package=(module, package), linear=False
    )


# The first solver that has an ability is its default. SCIP gives no duals for quadratic costs.
SOLVERS = {
    "piqp": Abilities(convex=piqp.solve),
    "highs": Abilities(convex=highs.solve),
    "clarabel": Abilities(convex=clarabel.solve),
    "scip": Abilities(mixed_integer=_without_cones(scip.solve), conic=scip.solve),
    "gurobi": Abilities(
        convex=partial(through_linopy.solve, "gurobi"),
        mixed_integer=_without_cones(_gurobi),
        conic=_gurobi,
        package=("gurobipy", "gurobipy"),
    ),
    "pounce": _interior_point("pounce", "pounce-solver"),
    "ipopt": _interior_point("cyipopt", "cyipopt"),
}
_OF_LINOPY = [name.value for name in linopy.solvers.SolverName if name.value not in SOLVERS]
SOLVERS |= {
    name: Abilities(partial(through_linopy.solve, name), partial(through_linopy.solve_mixed, name))
    for name in _OF_LINOPY
}


def solvers_with(ability: str) -> list[str]:
    """Return the names of the solvers that have an ability, with the default first."""
    return [name for name, abilities in SOLVERS.items() if getattr(abilities, ability)]


def require_installed(name: str, purpose: str) -> None:
    """Refuse a solver that is not installed, and say how to install it."""
    if (package := SOLVERS[name].package) is not None:
        require_package(*package, f"{purpose} on {name}")
    elif name in _OF_LINOPY and name not in linopy.available_solvers:
        raise GasError(
            f"The solver {name!r} is not installed. Install it (for most: pip install {name}), "
            f"or choose from {listed(['piqp', *linopy.available_solvers], 12)}."
        )


def check_options(name: str, options: dict[str, Any]) -> None:
    """Refuse options with which a solver cannot even find the least x ≥ 1."""
    one, abilities = np.ones(1), SOLVERS[name]
    A = sparse.eye_array(1, format="csr")
    program = QuadraticProgram(one, 0 * A, A, one, np.inf * one, 0 * one, 2 * one, one == 0)
    try:
        if abilities.convex is not None:
            abilities.convex(program, TOLERANCE, math.inf, options, 1.0)
        elif abilities.mixed_integer is not None:
            abilities.mixed_integer(program, SearchLimits(0.0, math.inf), None, options)
    except GasError:
        raise
    # Each solver has errors of its own, and Clarabel's are of no narrower class.
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise GasError(
            f"solver_options: {name} does not take {options} ({cause}). See its list of options."
        ) from error

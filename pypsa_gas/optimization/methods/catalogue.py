"""What each method is and needs. A new one needs a function here and a row in METHODS."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from pypsa_gas.errors import GasError, listed, require_choice, require_number, suggest
from pypsa_gas.features import all_features
from pypsa_gas.optimization.methods import exact, integer
from pypsa_gas.optimization.options import Options
from pypsa_gas.optimization.scaled_problem import ScaledProblem
from pypsa_gas.solvers.abilities import check_options, require_installed, solvers_with
from pypsa_gas.solvers.limit_names import LIMIT_NAMES, LimitNames
from pypsa_gas.solvers.program import Solution


@dataclass(frozen=True)
class Method:
    formulation: str  # of friction in the linopy model: planes, chords, split or surface
    solve: Callable[[ScaledProblem], Solution]
    physics: str  # exact, relaxed or approximate
    needs: str = "linear"  # the ability that its solver must have
    in_linopy: bool = False  # whether the linopy model is all of it, so that the hook can use it
    takes_laws: bool = False  # whether it solves any nonlinear law, and not only friction's cones

    @property
    def exact(self) -> bool:
        return self.physics == "exact"


def _with_searches(problem: ScaledProblem, solve: Callable[[ScaledProblem], Solution]) -> Solution:
    """Solve within each feature's search over its own decisions."""
    for feature in all_features():
        solve = partial(feature.search, solve=solve)
    return solve(problem)


METHODS = {
    "slp": Method(
        "planes", partial(_with_searches, solve=exact.solve_slp), "exact", takes_laws=True
    ),
    "nlp": Method(
        "planes",
        partial(_with_searches, solve=exact.solve_nlp),
        "exact",
        needs="nonlinear",
        takes_laws=True,
    ),
    "pelp": Method("planes", integer.solve_pelp, "relaxed", in_linopy=True),
    "milp": Method("chords", integer.solve_milp, "relaxed", in_linopy=True),
    "misocp": Method("chords", integer.solve_misocp, "relaxed", needs="conic"),
    "nqp": Method("split", integer.solve_nqp, "exact", needs="conic"),
    "pwl": Method("surface", integer.solve, "approximate", in_linopy=True),
}
EXACT_METHODS = [name for name, method in METHODS.items() if method.exact]


def solver_name(options: Options) -> str | None:
    """Return the named solver, or the method's default. None stands for PIQP, then HiGHS."""
    needs = METHODS[options.method].needs
    return options.solver_name or (None if needs == "linear" else solvers_with(needs)[0])


def require_laws(options: Options, what: str) -> None:
    """Refuse a method that knows no nonlinear law but friction with constant factors."""
    if options.published or not METHODS[options.method].takes_laws:
        able = [name for name, method in METHODS.items() if method.takes_laws]
        method = "SLP as published" if options.published else f"Method {options.method!r}"
        raise GasError(f"{method} cannot take {what}. Choose a method from {listed(able)}.")


def check_method(options: Options) -> None:
    require_choice("method", options.method, METHODS)
    method = METHODS[options.method]
    if options.tighten and not method.exact:
        raise GasError(f"tighten needs an exact cost. Use it with {listed(EXACT_METHODS)}.")
    if options.friction != "constant":
        require_laws(options, f"friction={options.friction!r}")
    if (name := solver_name(options)) is not None:
        if name not in (choices := solvers_with(method.needs)):
            raise GasError(
                f"Method {options.method!r} has no solver {name!r}. {suggest(name, choices)}"
            )
        require_installed(name, f"Method {options.method!r}")
    if options.solver_options:
        check_options(name or "piqp", options.solver_options)


def with_solvers_limits(options: Options, has_own_gap: bool) -> Options:
    """Return the options with a solver's own limits on time and gap as those of the whole run.

    A run has many solves, and other solvers step in where one stops short.
    """
    names = LIMIT_NAMES.get(solver_name(options) or "", LimitNames())
    given = dict(options.solver_options or {})
    keys = {str(key).lower(): key for key in given}
    if (key := keys.get(names.seconds.lower())) is not None:
        require_number(f"solver_options[{key!r}]", given[key], "seconds above 0")
        options = replace(options, time_limit=min(given.pop(key), options.time_limit or math.inf))
    if (key := keys.get(names.gap.lower())) is not None and not has_own_gap:
        require_number(f"solver_options[{key!r}]", given[key], "a fraction", zero=True)
        options = replace(options, mip_gap=given[key])
    return replace(options, solver_options=given or None)

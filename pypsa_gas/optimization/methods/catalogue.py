"""What each method is and needs. A new one needs a function here and a row in METHODS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from pypsa_gas.errors import GasError, listed, require_choice, suggest
from pypsa_gas.model.friction import add_directions, add_envelope, add_surface, add_tangents
from pypsa_gas.model.gas import GasModel
from pypsa_gas.optimization.cut import Cut
from pypsa_gas.optimization.methods import exact, integer
from pypsa_gas.optimization.methods.expansion import with_candidates
from pypsa_gas.optimization.options import Options
from pypsa_gas.solvers.abilities import require_installed, solvers_with
from pypsa_gas.solvers.program import Solution


@dataclass(frozen=True)
class Method:
    write_friction: Callable[[GasModel, Options], GasModel]  # into the linopy model
    solve: Callable[[Cut], Solution]
    physics: str  # exact, relaxed or approximate
    needs: str = "linear"  # the ability that its solver must have
    in_linopy: bool = False  # whether the linopy model is all of it, so that the hook can use it
    takes_laws: bool = False  # whether it solves any nonlinear law, and not only friction's cones

    @property
    def exact(self) -> bool:
        return self.physics == "exact"


def _envelope(gas: GasModel, options: Options) -> GasModel:
    rows = add_envelope(gas.pipes, gas.grid, options.planes)
    return replace(gas, envelope_rows=rows, relaxing_rows=(*gas.relaxing_rows, rows))


def _directions(gas: GasModel, options: Options) -> GasModel:
    directions = add_directions(gas.pipes, gas.grid, options.overestimator)
    rows = add_tangents(gas.pipes, gas.grid, directions, options.planes)
    return replace(gas, directions=directions, relaxing_rows=(*gas.relaxing_rows, rows))


def _directions_alone(gas: GasModel, options: Options) -> GasModel:
    return _directions(gas, replace(options, overestimator=False))


def _surface(gas: GasModel, options: Options) -> GasModel:
    return replace(gas, surface=add_surface(gas.pipes, gas.grid, options.pwl_grid))


METHODS = {
    "slp": Method(
        _envelope, partial(with_candidates, solve=exact.solve_slp), "exact", takes_laws=True
    ),
    "nlp": Method(
        _envelope,
        partial(with_candidates, solve=exact.solve_nlp),
        "exact",
        needs="nonlinear",
        takes_laws=True,
    ),
    "pelp": Method(_envelope, integer.solve_pelp, "relaxed", in_linopy=True),
    "milp": Method(_directions, integer.solve_milp, "relaxed", in_linopy=True),
    "misocp": Method(_directions, integer.solve_misocp, "relaxed", needs="conic"),
    "nqp": Method(_directions_alone, integer.solve_nqp, "exact", needs="conic"),
    "pwl": Method(_surface, integer.solve, "approximate", in_linopy=True),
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
    if (name := solver_name(options)) is None:
        return
    if name not in (choices := solvers_with(method.needs)):
        raise GasError(
            f"Method {options.method!r} has no solver {name!r}. {suggest(name, choices)}"
        )
    require_installed(name, f"Method {options.method!r}")

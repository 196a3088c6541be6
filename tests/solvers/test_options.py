"""Limits and options mean the same for every solver."""

from importlib.metadata import requires

import pytest
from marks import slow_except
from networks import meshed
from packaging.requirements import Requirement

from pypsa_gas import GasError
from pypsa_gas.solvers.limit_names import LIMIT_NAMES

USES = [
    ("slp", "piqp"),
    ("slp", "clarabel"),
    ("pelp", "highs"),
    ("slp", "gurobi"),
    ("nlp", "pounce"),
    ("milp", "highs"),
    ("milp", "gurobi"),
    ("misocp", "scip"),
    ("nqp", "gurobi"),
]
# This method begins with a point of its own.
STOPPED = {"misocp": "feasible"}


def solve(method, solver, **options):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    n = meshed(7, nodes=3, steps=2, load=3)
    return n.gas.optimize(method=method, solver_name=solver, **options, segment_length=float("inf"))


@pytest.mark.parametrize(("method", "solver"), slow_except(USES, ("slp", "gurobi")))
def test_a_time_limit_ends_the_run_with_a_status(method, solver):
    result = solve(method, solver, time_limit=1e-3)
    assert result.status == STOPPED.get(method, "not_converged")
    assert "time limit" in result.message.lower()


@pytest.mark.parametrize(("method", "solver"), slow_except(USES[1:], ("pelp", "highs")))
def test_a_solvers_own_time_limit_is_not_overwritten(method, solver):
    result = solve(method, solver, solver_options={LIMIT_NAMES[solver].seconds: 1e-9})
    assert result.status == STOPPED.get(method, "not_converged")
    assert "time limit" in result.message.lower()


@pytest.mark.parametrize(("method", "solver"), slow_except(USES, ("slp", "piqp")))
def test_an_unknown_option_is_refused(method, solver):
    with pytest.raises(GasError, match="no_such_option"):
        solve(method, solver, solver_options={"no_such_option": 1})


def test_each_dependency_has_a_lower_bound():
    needed = {own.name: own for own in map(Requirement, requires("pypsa-gas")) if not own.marker}
    assert [name for name, own in needed.items() if own.specifier.contains("0.0.1")] == []
    # `sparse.diags_array` came with SciPy 1.12.
    assert not needed["scipy"].specifier.contains("1.11.4")

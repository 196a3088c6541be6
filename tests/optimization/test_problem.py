"""One model for each solve, the user's own options, and bounds that tell the truth."""

from dataclasses import replace

import pytest
from networks import line

import pypsa_gas
from pypsa_gas.solvers.solver import Solver

# PyPSA-Eur's "highs-default".
LOOSE = {
    "solver": "ipm",
    "run_crossover": "off",
    "ipm_optimality_tolerance": 1e-4,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "small_matrix_value": 1e-6,
}


@pytest.mark.parametrize(
    "options", [{}, {"start": "warmup"}, {"friction": "colebrook", "start": "warmup"}]
)
def test_the_users_function_is_called_once_and_holds_in_the_answer(options):
    n, calls = line([1000, 2500, 1500], roughness=0.01), []

    def cap(n, snapshots):
        calls.append(len(snapshots))
        n.model.add_constraints(n.model["Generator-p"].sel(name="well") <= 1200, name="cap")

    assert n.gas.optimize(extra_functionality=cap, **options).status == "optimal"
    assert calls == [3] and n.generators_t.p["well"].max() == pytest.approx(1200)


@pytest.mark.slow
def test_loose_tolerances_give_the_same_answer_and_are_named():
    n = pypsa_gas.demo_network()
    n.set_snapshots(n.snapshots[:6])
    wanted, options = n.gas.optimize().objective, dict(LOOSE)
    result = n.gas.optimize(solver_name="highs", solver_options=options)
    assert result.status == "optimal" and result.objective == pytest.approx(wanted, rel=1e-5)
    assert "ipm_optimality_tolerance" in result.message and options == LOOSE


@pytest.mark.parametrize(("above", "status"), [(1e-7, "optimal"), (1e-2, "feasible")])
def test_a_bound_above_the_cost_is_not_hidden(monkeypatch, above, status):
    convex = Solver.convex

    def too_high(*args, **kwargs):
        found = convex(*args, **kwargs)
        return replace(found, bound=found.cost * (1 + above))

    monkeypatch.setattr(Solver, "convex", too_high)
    result = line([1000, 2000]).gas.optimize(refine=False)
    assert result.status == status
    if status == "optimal":
        assert result.lower_bound == result.objective and not result.message
    else:
        assert result.lower_bound != result.lower_bound and "above it" in result.message


def test_one_solver_alone_proves_no_infeasibility(monkeypatch):
    from pypsa_gas.solvers.program import Solution

    for name in ("clarabel.solve", "piqp.solve"):
        monkeypatch.setattr(
            f"pypsa_gas.solvers.backends.{name}", lambda *args: Solution("not_converged")
        )
    n = line([1000, 2000], shedding=False)
    n.add("Load", "more", bus="field", p_set=n.generators.p_nom["well"] - 1400)
    assert n.gas.optimize().status == "not_converged"
    monkeypatch.undo()
    assert n.gas.optimize().status == "infeasible"


@pytest.mark.slow
def test_under_ramps_a_node_at_rest_has_the_price_of_one_more_megawatt():
    def solved(demand):
        n = line(demand, shedding=False)
        n.generators.loc["well", ["p_nom", "ramp_limit_up", "ramp_limit_down"]] = 3000, 0.1, 0.1
        n.add("Generator", "tank", bus="city", p_nom=5000, marginal_cost=100)
        return n, n.gas.optimize(model="steady").objective

    n, cost = solved([0, 2500, 0])
    for step, more in ((0, [1, 2500, 0]), (2, [0, 2500, 1])):
        price = n.buses_t.marginal_price["city"].iloc[step]
        assert price == pytest.approx(solved(more)[1] - cost, abs=0.01)

"""A bound, a cost or a price is right, or the result says why not."""

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import empty, line, meshed, shed_at

import pypsa_gas
from pypsa_gas import GasError, GasWarning


def plant_behind_a_valve(state, megawatts=2000):
    """The plant takes far more than the one thin pipe of its island could carry."""
    n = empty()
    n.gas.add("Node", ["a", "b", "c"], pressure_min=40, pressure_max=50)
    n.gas.add("Valve", "v", bus0="a", bus1="b", state=state)
    n.gas.add("Pipe", "spur", bus0="a", bus1="c", length=20, diameter=0.1, friction=0.015)
    n.add("Generator", "well", bus="a", p_nom=2 * megawatts, marginal_cost=20)
    n.add("Load", "village", bus="c", p_set=10)
    n.add("Bus", "grid", carrier="AC")
    n.add("Load", "city", bus="grid", p_set=megawatts / 2)
    n.add("Link", "plant", bus0="b", bus1="grid", p_nom=megawatts, efficiency=0.5)
    n.add("Generator", "oil", bus="grid", p_nom=megawatts, marginal_cost=200)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("extendable", [False, True])
def test_a_free_valve_carries_all_that_is_attached(extendable):
    n = plant_behind_a_valve("free")
    if extendable:
        n.links.loc["plant", ["p_nom", "p_nom_extendable"]] = 0.0, True
    result = n.gas.optimize(model="steady")
    assert result.status == "optimal" and result.lower_bound <= result.objective
    assert result.objective == pytest.approx(20 * 2010)


def test_a_stand_in_for_no_limit_is_named_where_it_binds():
    with pytest.warns(GasWarning, match="'v' carries 10,000 kg/s"):
        result = plant_behind_a_valve("free", 1e6).gas.optimize(model="steady")
    assert result.status == "feasible" and np.isnan(result.lower_bound)


def test_a_coupled_plants_link_is_named_where_it_binds():
    n = empty()
    n.gas.add("Node", "hub")
    n.add("Generator", "well", bus="hub", p_nom=1e6, marginal_cost=20)
    n.add("Bus", "grid", carrier="AC")
    n.add("Load", "town", bus="grid", p_set=100)
    n.add("Generator", "export", bus="grid", sign=-1, p_nom=2e5, marginal_cost=-100)
    n.add("Generator", "plant", bus="grid", p_nom_extendable=True, capital_cost=1, efficiency=0.5)
    shed_at(n, "grid")
    n.gas.couple(["plant"], nodes={"plant": "hub"})
    with pytest.warns(GasWarning, match="'plant fuel' is full"):
        assert n.gas.optimize().status == "feasible"


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(3), 1))
def test_freeing_a_switch_never_raises_the_bound(seed):
    n = meshed(seed, nodes=5, steps=2, load=[0.5, 2, 4][seed % 3])
    n.gas.add("Valve", "shortcut", bus0="n0", bus1="n3", state=["open", "closed"][seed % 2])
    fixed = n.gas.optimize(segment_length=np.inf)
    n.gas.set("Valve", "shortcut", state="free")
    free = n.gas.optimize(segment_length=np.inf)
    assert fixed.solved and free.solved
    assert free.lower_bound <= fixed.objective * (1 + 1e-6)


def hamlet_behind_a_station(kind):
    """The hamlet takes a ten-millionth of what the well could send, and less than a leak."""
    n = empty()
    n.gas.add("Node", ["a", "b", "c"], pressure_min=40, pressure_max=70)
    n.gas.add("Pipe", "main", bus0="a", bus1="b", length=50, diameter=1.0, friction=0.012)
    n.gas.add(kind, "station", bus0="b", bus1="c", state="free")
    n.add("Generator", "well", bus="a", p_nom=1e5, marginal_cost=20)
    n.add("Load", "hamlet", bus="c", p_set=0.01)
    n.add("Generator", "bottles", bus="c", p_nom=0.02, marginal_cost=3000)
    return n


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("kind", slow_except(["Compressor", "Regulator", "Valve"], "Regulator"))
@pytest.mark.parametrize("method", ["slp", "pelp"])
def test_a_tiny_demand_is_not_served_through_a_closed_switch(kind, method):
    result = hamlet_behind_a_station(kind).gas.optimize(model="steady", method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(20 * 0.01, rel=1e-4)


@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
def test_a_search_that_still_leaks_is_not_called_optimal():
    result = hamlet_behind_a_station("Regulator").gas.optimize(
        model="steady",
        method="pelp",
        solver_name="highs",
        solver_options={"mip_feasibility_tolerance": 1e-5},
    )
    assert result.objective == pytest.approx(3000 * 0.01, rel=1e-4)
    assert result.status == "feasible" and "integers are rounded" in result.message


def test_a_concave_cost_is_refused():
    n = line([1000, 2000])
    n.generators.loc["well", "marginal_cost_quadratic"] = -2e-3
    with pytest.raises(GasError, match="Generator-p 'well' is not convex"):
        n.gas.optimize()

    def saddle(n, snapshots):
        output = n.model["Generator-p"].sel(name="well", drop=True)
        first, second = (output.isel(snapshot=k, drop=True) for k in (0, 1))
        n.model.add_objective(first * second + first * first + first, overwrite=True)

    with pytest.raises(GasError, match="not convex"):
        line([1000, 2000]).gas.optimize(extra_functionality=saddle)


def test_crossed_limits_are_never_repaired():
    def crossed(n, snapshots):
        n.model.add_variables(5, 3, name="impossible")

    assert line(1000).gas.optimize(extra_functionality=crossed).status == "infeasible"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
def test_the_hooks_cost_is_that_of_its_schedule():
    n = line([2000, 2000, 4200, 2500], shedding=False, diameter=0.4)
    n.add("Generator", "lng", bus="city", p_nom=6000, marginal_cost=50, committable=True)
    n.generators.loc["well", "p_nom"] = 1e6
    n.generators["marginal_cost_quadratic"] = 0.01
    best = n.gas.optimize(method="pelp")
    n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"), log_to_console=False)
    output, result = n.generators_t.p, n.gas.result
    true_cost = (output * n.generators.marginal_cost + 0.01 * output**2).sum().sum()
    assert result.objective == n.objective == pytest.approx(true_cost, rel=1e-9)
    assert result.lower_bound <= best.objective <= true_cost < 1.01 * best.objective


@pytest.mark.parametrize("proven", [True, False])
def test_what_a_solver_calls_unknown_is_kept_only_if_its_duals_prove_it(monkeypatch, proven):
    n = line([1000, 2000])
    n.optimize.create_model()
    solve = type(n.model).solve

    def unsure(model, *args, **kwargs):
        if not proven:
            # The point meets every constraint, but is far from the cheapest.
            model.add_constraints(model["Generator-p"].sel(name="well") <= 10, name="dear")
        solve(model, *args, **kwargs)
        if not proven:
            model.remove_constraints("dear")
        model.termination_condition = "unknown"
        return "ok", "unknown"

    monkeypatch.setattr(type(n.model), "solve", unsure)
    hook = pypsa_gas.extra_functionality("pelp")
    if proven:
        assert n.optimize(extra_functionality=hook) == ("ok", "unknown")
        assert n.gas.result.status == "feasible" and n.objective == pytest.approx(20 * 3000)
        return
    with pytest.warns(GasWarning, match="'unknown'.*discarded"):
        assert n.optimize(extra_functionality=hook) == ("warning", "unknown")
    assert n.gas.result.status == "not_converged" and n.generators_t.p.empty


@pytest.mark.parametrize("method", ["slp", *slow_except(["nlp", "pelp"])])
def test_at_rest_gas_costs_what_one_more_megawatt_would(method):
    n = line([0, 0, 0], shedding=False)
    n.gas.optimize(method=method)
    assert n.buses_t.marginal_price.to_numpy() == pytest.approx(20, abs=0.01)
    assert n.gas.pipes_t.linepack_value.to_numpy() == pytest.approx(20, abs=0.01)


def test_a_cut_off_node_has_a_sensible_price():
    n = line([1000, 2000])
    n.gas.add("Node", ["served", "stranded"], pressure_min=30, pressure_max=70)
    n.gas.add("Valve", ["v", "w"], bus0="city", bus1=["served", "stranded"], state="closed")
    shed_at(n, "served", cost=300)
    n.gas.optimize()
    expected = pd.Series({"city": 20, "served": 300})
    # No gas can be had there, so any price is valid, and it must not be absurd.
    assert n.buses_t.marginal_price.stranded.between(0, 300).all()
    assert (n.buses_t.marginal_price[expected.index] - expected).abs().max(axis=None) < 0.01


def test_a_wide_gap_says_how_to_narrow_it():
    result = meshed(0, nodes=30, steps=2).gas.optimize(segment_length=np.inf, model="steady")
    assert result.optimality_gap > 0.05 and "tighten=" in result.message
    assert result.solver == "piqp"

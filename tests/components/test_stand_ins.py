"""Each of PyPSA's inputs on a gas element works, or is refused."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from networks import built_once, empty, line

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.components.editing import pypsa_attributes as rules

has_maintenance = pytest.mark.skipif(
    "maintainable" not in pypsa.Network().links, reason="this PyPSA has no maintenance"
)


@built_once
def with_compressor():
    n = line([2000, 2000, 1000, 1000])
    n.gas.add("Node", "source", pressure_min=40, pressure_max=40)
    n.gas.add("Compressor", "k", bus0="source", bus1="field", capital_cost=10.0, fuel_fraction=0)
    n.generators.loc["well", "bus"] = "source"
    return n


@pytest.mark.parametrize("component", ["Link", "Store"])
def test_every_input_of_pypsa_has_a_rule(component):
    defaults = pypsa.Network().components[component].defaults
    known = [*rules.WORKING[component], *rules.FOLLOWING[component], *rules.REFUSED[component]]
    known += [*rules.SHARES, *rules.STOPPING] * (component == "Link")
    assert set(defaults.index[defaults.status != "Output"]) <= set(known)
    assert len(known) == len(set(known))


@pytest.mark.parametrize(
    ("component", "name", "attribute", "value", "remedy"),
    [
        ("Link", "trunk", "p_nom_extendable", True, "Corridor"),
        ("Link", "trunk", "efficiency", 0.9, "plain Link"),
        ("Link", "trunk", "committable", True, "series of state"),
        ("Link", "k", "ramp_limit_up", 0.1, "flow_max"),
        ("Link", "k", "p_max_pu", 0.5, "flow_max"),
        ("Store", "trunk linepack", "standing_loss", 0.01, "leak"),
        ("Store", "trunk linepack", "e_nom_extendable", True, "pressures"),
        ("Store", "trunk linepack", "capital_cost", 5.0, "own Link"),
    ],
)
def test_what_would_be_ignored_is_refused(component, name, attribute, value, remedy):
    n = with_compressor()
    n.components[component].static.loc[name, attribute] = value
    with pytest.raises(GasError, match=f"'{name}': {attribute} is {value}.*{remedy}"):
        n.gas.optimize()


def test_costs_follow_the_steel_and_the_true_flow():
    n = with_compressor()
    n.links.loc["trunk", "capital_cost"] = 3.0
    steel = 3 * n.links.p_nom["trunk"]
    n.gas.set("Node", "city", pressure_min=35)
    n.gas.optimize(model="steady")
    assert n.statistics.capex().sum() == pytest.approx(steel + 10 * 2000)


@pytest.mark.parametrize(
    "flag", [pytest.param("maintainable", marks=has_maintenance), "committable"]
)
def test_a_compressor_that_is_down_is_closed(flag):
    n = with_compressor()
    n.links.loc["k", flag] = True
    # Below the inlet's 40 bar, which a running compressor could not allow.
    n.gas.set("Node", "field", pressure_max=[70, 70, 38, 38])
    if flag == "maintainable":
        n.links.loc["k", "maintenance_duration"] = 2.0
    result = n.gas.optimize(model="steady")
    assert list(n.gas.compressors_t.state_opt.k) == ["active", "active", "closed", "closed"]
    assert result.objective == pytest.approx(4000 * 20 + 2000 * 1000)


@pytest.mark.parametrize(
    "kind", slow_except(["primary_energy", "operational_limit"], "primary_energy")
)
def test_linepack_counts_in_global_limits(kind):
    n = line([500] * 4)
    n.gas.set("Fluid", "gas", co2_emissions=1.0)
    attribute = "co2_emissions" if kind == "primary_energy" else "gas"
    n.add(
        "GlobalConstraint", "cap", type=kind, carrier_attribute=attribute, constant=600, sense="<="
    )
    result = n.gas.optimize(start="steady", keep_linepack=False)
    assert result.gas_shed_t == pytest.approx(1400 / 50 * 3.6, rel=1e-6)


@pytest.mark.slow
def test_rolling_applies_standing_losses_at_its_seams():
    n = line([500] * 4)
    n.snapshot_weightings *= 2.0
    n.add("Bus", "tank")
    loss = pd.Series([0.1, 0.1, 0.2, 0.1])
    n.add("Store", "tank", bus="tank", e_nom=1000, e_initial=1000, standing_loss=loss)
    n.gas.optimize_with_rolling_horizon(2, model="steady")
    assert list(n.stores_t.e.tank) == pytest.approx(1000 * np.cumprod([1, 0.81, 0.64, 0.81]))


@has_maintenance
def test_what_pypsa_refuses_is_refused():
    n = line([500] * 4)
    n.generators.loc["well", ["maintainable", "maintenance_duration"]] = [True, 99.0]
    with pytest.raises(ValueError, match="maintenance"):
        n.optimize()
    with pytest.raises(GasError, match="maintenance"):
        n.gas.optimize()


def test_nodes_without_arcs_solve():
    n = empty()
    n.gas.add("Node", "hub")
    n.add("Generator", "well", bus="hub", p_nom=10, marginal_cost=2)
    n.add("Load", "town", bus="hub", p_set=5)
    assert n.gas.optimize().objective == pytest.approx(10)


@pytest.mark.slow
def test_the_objective_of_mga_is_no_cost():
    n = line([500] * 2)
    n.add("Generator", "lng", bus="city", p_nom_extendable=True, capital_cost=10, marginal_cost=50)
    hook = {"extra_functionality": pypsa_gas.extra_functionality("pelp")}
    n.optimize(**hook)
    n.optimize.optimize_mga(weights={"Generator": {"p_nom": {"lng": 1}}}, sense="max", **hook)
    result = n.gas.result
    assert result.solved and np.isnan([result.objective, result.lower_bound]).all()
    assert "MGA" in result.message

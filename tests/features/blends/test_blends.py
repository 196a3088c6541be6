"""Optimising blends, against closed forms, a separate implementation and finite differences."""

import csv
import math
from pathlib import Path

import blend_cases
import numpy as np
import pandas as pd
import pypsa
import pytest
from blends import (
    GASES,
    PIPE,
    consumed,
    demand,
    fluids,
    hydrogen_balance,
    hydrogen_in_pipes,
    inject,
    line,
    per_volume,
    share_by_volume,
    share_of_energy,
)
from marks import slow_except
from networks import built_once, weymouth_constant

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.optimization.problem import Problem, checked_options

pytestmark = pytest.mark.filterwarnings("ignore:This .* schedule breaks the friction law")

FILE = Path(__file__).parents[3] / "benchmarks" / "reference" / "blends.csv"
ROWS = {f"{r['seed']} {r['model']}": r for r in csv.DictReader(FILE.read_text().splitlines())}
DAY = [2000, 2600, 3000, 2400]


@built_once
def seeded(seed, *size):
    return blend_cases.network(blend_cases.case(seed, *size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    slow_except(
        [(name, method) for name in ROWS for method in ("slp", "nlp")],
        ("1 steady", "slp"),
        ("2 quasi-dynamic", "nlp"),
    ),
)
def test_the_costs_of_a_separate_implementation_are_met(name, method):
    row = ROWS[name]
    n = seeded(int(row["seed"]), int(row["nodes"]), int(row["steps"]), float(row["hours"]))
    result = n.gas.optimize(model=row["model"], method=method, refine=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["cost"]), rel=1e-5)
    assert result.lower_bound <= result.objective
    injected, delivered = hydrogen_balance(n)
    assert injected == pytest.approx(float(row["hydrogen_mwh"]), rel=2e-3)
    assert delivered == pytest.approx(injected, rel=1e-6)


@pytest.mark.parametrize("seed", slow_except(range(101, 104), 101))
def test_a_seeded_mesh_keeps_its_limits_and_each_gas(seed):
    n, model = seeded(seed), ("dynamic", "quasi-dynamic", "steady")[seed % 3]
    result = n.gas.optimize(model=model, refine=False)
    assert result.status == "optimal"
    assert (n.gas.nodes_t.admixture <= n.gas.nodes.admixture_max + 1e-7).all(axis=None)
    injected, delivered = hydrogen_balance(n)
    assert delivered == pytest.approx(injected, rel=1e-6)
    natural = 2 * n.c.generators.dynamic.p.well.sum()
    assert 2 * consumed(n).sum().sum() - delivered == pytest.approx(natural, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("x", [0.2, 1.0])
def test_a_blended_pipe_has_the_capacity_of_its_mix(x):
    n = inject(line(1e4, limit=x), "field")
    if x < 1:
        n.add("Generator", "spare", bus="H2", sign=-1, p_nom=1e4, marginal_cost=0)
        on = lambda n, _: n.model.add_constraints(  # noqa: E731
            n.model["Link-p"].sel(name="H2", drop=True) * (1 / share_of_energy(x) - 1)
            == n.model["Generator-p"].sel(name="well", drop=True)
        )
    else:
        n.remove("Generator", "well")
    assert n.gas.optimize(model="steady", extra_functionality=on if x < 1 else None).solved
    density = x / GASES["H2"][0] ** 2 + (1 - x) / GASES["gas"][0] ** 2
    mass = weymouth_constant(**PIPE) * math.sqrt((70**2 - 40**2) * density) * GASES["gas"][0]
    energy = mass / density * (x * per_volume("H2") + (1 - x) * per_volume("gas"))
    assert n.gas.pipes_t.mass_flow.trunk[0] == pytest.approx(mass, rel=1e-6)
    assert consumed(n).city[0] == pytest.approx(energy, rel=1e-6)
    assert n.gas.nodes_t.admixture.city[0] == pytest.approx(x, abs=1e-7)


def test_a_junction_mixes_several_gases_by_volume():
    n = inject(inject(line(2000, limit=1), "city", p_set=100), "field", "biogas", p_set=300)
    result, mw = n.gas.optimize(model="steady"), {"gas": 1600, "H2": 100, "biogas": 300}
    x = {gas: share_by_volume(gas, **mw) for gas in mw}
    for gas in ("H2", "biogas"):
        found = result.dataset.node_share.sel(node="city", fluid=gas).item()
        assert found == pytest.approx(x[gas], rel=1e-7)
        assert n.gas.injections_t.mass_flow[gas][0] == pytest.approx(mw[gas] / GASES[gas][1])
    heating_value = sum(x[k] * GASES[k][1] * GASES[k][2] for k in x)
    relative_density = sum(x[k] * GASES[k][2] for k in x) / 1.293
    at_city = {key: table.city[0] for key, table in n.gas.nodes_t.items() if "city" in table}
    assert at_city["admixture"] == pytest.approx(1 - x["gas"], rel=1e-7)
    assert at_city["heating_value"] == pytest.approx(heating_value, rel=1e-7)
    gross = sum(x[k] * GASES[k][1] * GASES[k][2] * (1.182 if k == "H2" else 1.11) for k in x)
    assert at_city["wobbe_index"] == pytest.approx(gross / relative_density**0.5, rel=1e-7)
    assert n.gas.pipes_t.mass_flow.trunk[0] == pytest.approx(1600 / 50 + 300 / 25)


@pytest.mark.slow
def test_a_lighter_gas_loses_less_pressure_to_climbing():
    n = inject(line(1, limit=1, shedding=False), "field", p_set=0.5)
    n.gas.set("Node", "city", height=1000)
    n.gas.optimize(model="steady", segment_length=5)
    x = share_by_volume("H2", H2=0.5, gas=0.5)
    climb = 9.80665 * 1000 * (x / 1100**2 + (1 - x) / 350**2)
    assert n.gas.nodes_t.pressure.city[0] == pytest.approx(70 * math.exp(-climb), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("own_name", [True, False])
def test_injecting_the_own_gas_changes_nothing(own_name):
    mw = [3000, 5500, 6000, 3500]
    plain, n = line(mw, limit=1), line(mw, limit=1)
    plain.add("Generator", "more", bus="city", p_nom=300, marginal_cost=5)
    if not own_name:
        n.gas.add("Fluid", "twin", speed_of_sound=350, heating_value=50)
    inject(n, "city", "gas" if own_name else "twin", name="more", p_nom=300)
    expected, result = plain.gas.optimize(refine=False), n.gas.optimize(refine=False)
    assert expected.gas_shed_t > 1
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert n.gas.nodes_t.heating_value.to_numpy() == pytest.approx(40.0)
    assert (result.admixture == 0) == own_name
    assert any("injected" in name for name in n.model.variables) != own_name
    assert not any("injected" in name or "share" in name for name in plain.model.variables)
    assert plain.gas.nodes_t.admixture.empty


LIMITS = {
    "admixture_max": (0.1, "admixture", 1),
    "heating_value_min": (41.0, "gross_heating_value", -1),
    "wobbe_min": (54.5, "wobbe_index", -1),
    "wobbe_max": (55.5, "wobbe_index", 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_binds_and_its_dual_and_the_price_are_true(name):
    (level, output, easing), step = LIMITS[name], 1e-3

    def solved(limit=level, mw=2000):
        # The upper limit is below the own gas's index, and so calls for hydrogen however dear.
        n = inject(line(mw, limit=1, hours=2), "field", price=60 if name == "wobbe_max" else 5)
        n.gas.set("Node", "city", **{name: limit})
        return n, n.gas.optimize(model="steady")

    n, result = solved()
    assert n.gas.nodes_t[output].city[0] == pytest.approx(level, rel=1e-7)
    saving = result.objective - solved(level + easing * step)[1].objective
    assert 2 * n.gas.nodes_t[f"mu_{name}"].city[0] == pytest.approx(saving / step, rel=2e-3)
    assert n.c.buses.dynamic.marginal_price.city[0] == pytest.approx(result.objective / 4000, 1e-5)
    # With one consumer, the relaxation has nowhere else to send the gas.
    assert result.objective * (1 - 0.01) < result.lower_bound <= result.objective
    first = n.gas.explain().limits.iloc[0]
    assert (first["name"], first.limit) == ("city", name)
    assert first.saving == pytest.approx(saving / step * level / 100, rel=2e-3)


@pytest.mark.slow
def test_shedding_spares_the_mix_and_does_not_dilute_it():
    n = inject(line(2000), "city")
    n.c.generators.static.loc["well", "p_nom"] = 1000
    n.gas.optimize(model="steady")
    hydrogen = n.c.links.dynamic.p0.H2[0]
    assert share_by_volume("H2", H2=hydrogen, gas=1000) == pytest.approx(0.1, rel=1e-6)


@pytest.mark.slow
def test_an_injection_is_built_like_a_link():
    def built(cost):
        n = inject(line(DAY), "city", p_nom=0, p_nom_extendable=True, capital_cost=cost)
        assert n.gas.optimize(model="steady").status == "optimal"
        return n

    # Each MW saves 25 an hour, in as many hours as the limit leaves room for it.
    for cost, mw in ((10, 3000), (60, 2400)):
        n = built(cost)
        assert pytest.approx(mw * share_of_energy(0.1), rel=1e-5) == n.gas.injections.p_nom_opt.H2
    capex = n.statistics.capex().loc["Link", "H2 injection"]
    assert capex == pytest.approx(60 * 2400 * share_of_energy(0.1), rel=1e-4)


@built_once
def every_element():
    """Each kind of element in one row, some of them against the flow."""
    n, nodes = fluids(2), [str(k) for k in range(9)]
    n.gas.add("Node", nodes, pressure_min=20, pressure_max=90, admixture_max=0.15)
    n.gas.set("Node", "0", pressure_set=50)
    drive = {"ratio_set": 1.4, "drive_efficiency": 0.35}
    n.gas.add("Compressor", "booster", bus0="0", bus1="1", **drive)
    n.gas.add("Pipe", "trunk", bus0="2", bus1="1", **PIPE)
    n.gas.add("Valve", "gate", bus0="3", bus1="2", state="free")
    n.gas.add("Resistor", "filter", bus0="3", bus1="4", drag_factor=20, diameter=0.3)
    n.gas.add("Resistor", "meter", bus0="5", bus1="4", pressure_loss=1)
    n.gas.add("Regulator", "reducer", bus0="5", bus1="6", pressure_out_set=40)
    n.gas.add("ShortPipe", "stub", bus0="7", bus1="6")
    n.gas.set("Node", "8", pressure_set=30)
    n.add("Link", "lossy", bus0="7", bus1="8", p_nom=1e4, efficiency=0.98)
    n.add("Generator", "well", bus="0", p_nom=1e4, marginal_cost=30)
    return inject(demand(n, "8", [1960, 980]), "0")


@pytest.mark.slow
@pytest.mark.parametrize("run", ["optimize", "simulate"])
def test_gas_passes_every_kind_of_element_with_its_mix(run):
    n = every_element()
    assert n.gas.optimize(model="steady").status == "optimal"
    if run == "simulate":
        assert n.gas.simulate(model="steady").solved
    assert n.gas.nodes_t.admixture.to_numpy() == pytest.approx(0.15, abs=1e-7)
    x = {"gas": 0.85, "H2": 0.15}
    volume = np.array([2000, 1000]) / sum(x[k] * per_volume(k) for k in x)
    mass = volume * sum(x[k] / GASES[k][0] ** 2 for k in x)
    assert -n.gas.valves_t.mass_flow.gate.to_numpy() == pytest.approx(mass, rel=1e-6)
    assert n.c.links.dynamic.p0.reducer.to_numpy() == pytest.approx([2000, 1000], rel=1e-6)
    exponent, work = {"gas": 1 - 1 / 1.3, "H2": 1 - 1 / 1.41}, lambda e: (1.4**e - 1) / e / 0.8e6
    power = volume * sum(x[k] * work(exponent[k]) for k in x)
    assert n.gas.compressors_t.shaft_power.booster.to_numpy() == pytest.approx(power, rel=1e-6)
    # That sum over the gases is close to the work with the exponent of the ideal mix.
    assert power == pytest.approx(volume * work(1 / sum(x[k] / exponent[k] for k in x)), rel=3e-4)
    supplied = n.c.generators.dynamic.p[["well", "H2"]].sum(axis=1).to_numpy()
    assert supplied - [2000, 1000] == pytest.approx(power / 0.35, rel=1e-4)


@pytest.mark.slow
def test_flow_limits_hold_for_the_mass_of_the_mix():
    n = inject(line(3000, limit=0.3), "field")
    n.gas.set("Pipe", "trunk", flow_max=40)
    n.gas.optimize(model="steady")
    assert n.gas.pipes_t.mass_out.trunk[0] == pytest.approx(40, rel=1e-6)
    assert consumed(n).city[0] > 40 * 50 * 1.05


@pytest.mark.slow
@pytest.mark.parametrize("state", ["closed", "free"])
def test_nothing_seeps_through_a_closed_valve_or_against_the_flow(state):
    n = inject(line(DAY), "city")
    n.gas.set("Node", "field", admixture_max=0)
    n.gas.add("Node", "clean", admixture_max=0, pressure_min=72, pressure_max=75)
    n.gas.add("Valve", "gate", bus0="city", bus1="clean", state=state)
    n.add("Generator", "own well", bus="clean", p_nom=1e3, marginal_cost=40)
    demand(n, "clean", 100)
    assert n.gas.optimize().status == "optimal"
    assert n.gas.nodes_t.admixture.city.to_numpy() == pytest.approx(0.1, abs=1e-6)
    assert n.gas.nodes_t.admixture[["field", "clean"]].to_numpy() == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["optimize", "simulate"])
def test_a_dead_end_has_the_gas_that_stands_next_to_it(run):
    n = inject(inject(line(2000), "city"), "city", name="idle")
    n.gas.add("Node", ["spur", "tip", "branch"], admixture_max=0.1)
    n.gas.add("Pipe", "spur", bus0="field", bus1="spur", **PIPE)
    n.gas.add(
        "ShortPipe", ["tip", "branch"], bus0=["spur", "city"], bus1=["tip", "branch"], flow_min=0
    )
    n.gas.set("Injection", "idle", bus1="tip")
    n.gas.set("Pipe", "spur", flow_min=0)
    n.gas.optimize(model="steady")
    if run == "simulate":
        n.gas.simulate(model="steady")
    shares = n.gas.nodes_t.admixture.iloc[0]
    assert shares[["spur", "tip", "branch"]].to_list() == pytest.approx([0, 0, 0.1], abs=1e-7)
    assert n.gas.pipes_t.admixture.spur[0] == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
def test_a_closed_pipe_keeps_its_mix():
    n = inject(line([2000, 2000, 0, 2000]), "field", p_set=[30, 30, 0, 0])
    n.gas.set("Pipe", "trunk", state=["open", "open", "closed", "open"])
    result = n.gas.optimize(start="steady", keep_linepack=False)
    before, closed = n.gas.pipes_t.admixture.trunk[1:3]
    assert before > 0.01
    assert closed == pytest.approx(before, abs=1e-7)
    held = hydrogen_in_pipes(n, result.state) - hydrogen_in_pipes(n, result.initial_state)
    injected, delivered = hydrogen_balance(n, held)
    assert delivered == pytest.approx(injected, rel=1e-6)


@built_once
def with_storage(component, **attrs):
    """Storage takes 500 MW while hydrogen flows, and alone serves the city afterwards."""
    n = inject(line([1000, 1000, 400, 400], shedding=False), "city", p_max_pu=[1, 1, 0, 0])
    n.gas.set("Pipe", "trunk", state=["open", "open", "closed", "closed"])
    size = {"e_nom": 1e4} if component == "Store" else {"p_nom": 500, "max_hours": 20}
    n.add(component, "cavern", bus="city", p_set=[-500, -500, 400, 400], **size | attrs)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("run", ["optimize", "simulate"])
@pytest.mark.parametrize(
    ("component", "attrs", "own_gas"),
    [
        ("Store", {}, 0),
        ("Store", {"e_initial": 3000}, 3000),
        ("Store", {"standing_loss": 0.05}, 0),
        ("StorageUnit", {"efficiency_dispatch": 0.9}, 0),
        ("StorageUnit", {"inflow": (200, 0, 0, 0), "spill_cost": 1}, 200),
    ],
)
def test_storage_gives_back_what_it_took(component, attrs, own_gas, run):
    n = with_storage(component, **{k: list(v) if k == "inflow" else v for k, v in attrs.items()})
    assert n.gas.optimize(model="steady").status == "optimal"
    if run == "simulate":
        n.gas.set("Node", "city", pressure_set=[np.nan, np.nan, 50, 50])
        assert n.gas.simulate(model="steady").solved
    hydrogen = 1000 * share_of_energy(0.1)
    x = share_by_volume("H2", H2=hydrogen, gas=1000 - hydrogen + own_gas)
    assert n.gas.nodes_t.admixture.city.to_numpy() == pytest.approx([0.1, 0.1, x, x], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["steady", "dynamic"])
def test_cyclic_storage_behind_links_keeps_each_gas(model):
    n = inject(line(DAY), "city", p_max_pu=[1, 1, 0, 0])
    n.c.generators.dynamic.marginal_cost["well"] = [25.0, 25, 40, 40]
    n.add("Bus", "cavern", carrier="gas")
    n.add("Link", "site", bus0="city", bus1="cavern", p_nom=500, p_min_pu=-1)
    n.add("Store", "cavern", bus="cavern", e_nom=2000, e_cyclic=True)
    with pytest.raises(GasError, match="Link site can both feed Node 'city'.*a gas node"):
        n.gas.optimize(refine=False)
    n.gas.add("Node", "cavern")
    assert n.gas.optimize(model=model, refine=False).status == "optimal"
    assert n.gas.nodes_t.admixture.city[2:].min() > 0.01
    injected, delivered = hydrogen_balance(n)
    assert delivered == pytest.approx(injected, rel=1e-6)
    assert n.gas.verify().admixture == pytest.approx(0.1, rel=0.02)


@pytest.mark.slow
def test_a_generator_that_runs_both_ways_takes_the_mix_and_gives_the_own_gas():
    n = inject(line([1000, 1000], shedding=False), "field", p_set=40)
    n.gas.set("Node", ["field", "city"], admixture_max=1)
    n.add("Generator", "border", bus="city", p_nom=500, p_min_pu=-1, p_set=[-500, 500])
    n.gas.optimize(model="steady")
    expected = [share_by_volume("H2", H2=40, gas=mw - 40) for mw in (1500, 1000)]
    assert n.gas.nodes_t.admixture.city.to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", slow_except(["steady", "warmup", "state"], "state"))
def test_every_start_keeps_each_gas_and_the_energy_in_the_pipes(start):
    n = inject(line([3000, 3000, 2000, 1000]), "field", p_max_pu=[0, 1, 1, 1])
    if start == "state":
        start = (
            inject(line(DAY, limit=0.2), "field")
            .gas.optimize(segment_length=30, refine=False)
            .state
        )
        n.gas.set("Node", "city", admixture_max=0.25)
    result = n.gas.optimize(start=start, refine=False)
    assert result.status == "optimal"
    assert result.lower_bound <= result.objective
    before = hydrogen_in_pipes(n, result.initial_state)
    if not isinstance(start, str):
        assert before == pytest.approx(hydrogen_in_pipes(n, start), rel=1e-9)
    injected, delivered = hydrogen_balance(n, hydrogen_in_pipes(n, result.state) - before)
    assert injected > 10
    assert delivered == pytest.approx(injected, rel=1e-6)
    assert n.c.stores.dynamic.p["trunk linepack"].sum() <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("model", slow_except(["dynamic", "steady"], "dynamic"))
def test_a_rolling_horizon_carries_the_mix_across_its_seams(model):
    n = inject(line(DAY * 3, hours=2), "field", p_max_pu=[1, 1, 0, 0] * 3)
    n.add("Store", "cavern", bus="city", e_nom=4000, p_set=[-300, -300, 200, 200] * 3)
    result = n.gas.optimize_with_rolling_horizon(4, 1, model=model, refine=False)
    assert result.status == "optimal"
    in_cavern = share_of_energy(result.state.tank_shares.item()) * n.c.stores.dynamic.e.cavern[11]
    held = hydrogen_in_pipes(n, result.state) - hydrogen_in_pipes(n, result.initial_state)
    injected, delivered = hydrogen_balance(n, in_cavern + held * (model != "steady"))
    assert injected > 100
    assert delivered == pytest.approx(injected, rel=1e-6)
    assert n.gas.nodes_t.mu_admixture_max.sum().sum() > 0


@pytest.mark.slow
def test_a_window_that_begins_with_hydrogen_finds_its_stations_settings():
    """The second half repeats the first, so its cost is known."""
    n = fluids(6)
    limits = {"pressure_min": 40, "pressure_max": 70, "admixture_max": 0.1}
    n.gas.add("Node", ["field", "town", "city"], **limits)
    n.gas.add("Node", "terminal", pressure_set=45)
    ends = {"bus0": ["field", "town"], "bus1": ["town", "city"]}
    n.gas.add("Pipe", ["north", "south"], **PIPE | {"length": 40}, **ends)
    corners = [(1.2, 1.12), (1.9, 1.08), (3.0, 1.3), (2.6, 1.45), (1.8, 1.52)]
    machine = {"envelope": corners, "drive_efficiency": 0.35, "fuel_no_load": 4}
    n.gas.add("Compressor", "k", bus0="terminal", bus1="field", state="free", **machine)
    n.add("Generator", "well", bus="terminal", p_nom=6000, marginal_cost=30)
    inject(demand(n, "city", np.tile([1500.0, 2000, 2500], 2), False), "town", p_nom=200)
    half = n.copy().gas.optimize(n.snapshots[:3], refine=False)
    rolled = n.gas.optimize_with_rolling_horizon(3, refine=False)
    assert rolled.status == "optimal" and rolled.objective <= 2 * half.objective * (1 + 1e-4)


@pytest.mark.slow
def test_scenarios_have_their_own_mixes():
    def network(limit=0.1):
        n = inject(line(DAY, limit), "field", p_max_pu=[1, 1, 0, 0])
        n.add("Store", "cavern", bus="city", e_nom=400, e_cyclic=True)
        return n

    n = network()
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.c.buses.static.loc["high", "admixture_max"] = 0.2
    low, high = (network(limit).gas.optimize(refine=False).objective for limit in (0.1, 0.2))
    assert n.gas.optimize(refine=False).objective == pytest.approx(
        0.25 * low + 0.75 * high, rel=1e-5
    )
    highest = n.gas.nodes_t.admixture.max().groupby("scenario").max()
    assert highest.to_dict() == pytest.approx({"low": 0.1, "high": 0.2})
    assert n.gas.verify().admixture == pytest.approx(0.2, rel=0.1)


@pytest.mark.slow
def test_an_injection_begins_with_its_period():
    n = inject(line(DAY), "field", build_year=2040, lifetime=30)
    n.add("Store", "cavern", bus="city", e_nom=400, e_cyclic_per_period=True)
    n.investment_periods = [2030, 2040]
    assert n.gas.optimize(multi_investment_periods=True, refine=False).status == "optimal"
    shares = n.gas.nodes_t.admixture.city
    assert shares[2030].to_numpy() == pytest.approx(0, abs=1e-7)
    assert shares[2040].to_numpy() == pytest.approx(0.1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", slow_except(["hook", "pelp", "milp", "misocp", "pwl"], "hook"))
def test_a_relaxation_conserves_each_gas_and_says_that_it_does_not_track_it(method):
    n = seeded(3, 4, 3)
    exact = n.gas.optimize().objective
    if method == "hook":
        n.optimize(extra_functionality=pypsa_gas.extra_functionality("pelp"), log_to_console=False)
    result = n.gas.result if method == "hook" else n.gas.optimize(method=method)
    assert "does not track the mix" in result.message
    assert math.isnan(result.admixture)
    assert method == "pwl" or result.lower_bound <= exact
    injected, delivered = hydrogen_balance(n)
    assert delivered == pytest.approx(injected, rel=1e-5)


@pytest.mark.parametrize("options", [{"method": "nqp"}, {"published": True}])
def test_an_exact_method_that_cannot_mix_refuses(options):
    with pytest.raises(GasError, match="cannot take the blend that Injection 'H2'.*'slp', 'nlp'"):
        inject(line(2000), "field").gas.optimize(**options)


def cut_of(n, **options):
    checked = checked_options(**options)
    (problem := Problem.checked(n, Timeline.of(n), checked)).build()
    return problem, problem.scaled(checked)


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(2), 0))
def test_the_relaxation_never_cuts_off_a_true_schedule(seed):
    rng = np.random.default_rng(seed)
    n = seeded(200 + seed, 5, 4)
    n.gas.add("Fluid", "biogas", speed_of_sound=300, heating_value=rng.choice([25, 70]))
    inject(n, "2", "biogas", p_nom=200)
    n.gas.set("Node", "3", wobbe_min=57, wobbe_max=61, heating_value_min=43, height=400)
    n.add("Store", "cavern", bus="1", e_nom=500, e_cyclic=True)
    problem, scaled = cut_of(n, refine=False)
    found = problem.solve()
    assert found.solved
    assert scaled.relaxation.violation(found.x) < 1e-6
    assert scaled.laws.relaxed(scaled.program).violation(found.x) < 1e-6


@pytest.mark.slow
def test_the_derivatives_of_mixing_match_finite_differences():
    _, scaled = cut_of(every_element())
    law, rng = scaled.laws.parts[-1].smoothed(0.5), np.random.default_rng(0)
    x, step = rng.uniform(-100, 100, (2, scaled.program.columns))
    x[scaled.program.integer], step[scaled.program.integer] = 1.0, 0.0
    step, weight = step * 1e-7, rng.normal(size=len(law))
    change = law.residual(x + step) - law.residual(x - step)
    assert change == pytest.approx(2 * law.jacobian(x) @ step, rel=1e-5, abs=1e-10)
    bend = weight @ (law.jacobian(x + step) - law.jacobian(x - step))
    assert bend == pytest.approx(2 * law.hessian(x, weight) @ step, rel=1e-5, abs=1e-10)


def with_a_plant(n):
    n.add("Bus", "power", carrier="AC")
    n.add("Load", "power", bus="power", p_set=500)
    n.add("Generator", "dear", bus="power", p_nom=500, marginal_cost=300)
    return n


FOSSIL = 1 - share_of_energy(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["slp", "pelp"])
def test_a_co2_bus_gets_only_the_fossil_share(method):
    n = with_a_plant(inject(line(1000), "field"))
    n.add("Bus", "co2 atmosphere", carrier="co2")
    n.add("Store", "sky", bus="co2 atmosphere", e_nom=100)
    ports = {"bus1": "power", "bus2": "co2 atmosphere", "efficiency": 0.5, "efficiency2": 0.2}
    n.add("Link", "plant", bus0="city", p_nom=2000, **ports)
    n.gas.optimize(model="steady", method=method)
    assert n.c.links.dynamic.p0.plant[0] == pytest.approx(100 / 0.2 / FOSSIL, rel=1e-6)
    assert n.c.links.dynamic.p2.plant[0] == pytest.approx(-100, rel=1e-6)
    n.c.carriers.static.loc["H2", "co2_emissions"] = 0.1
    n.gas.optimize(model="steady", method=method)
    assert n.c.links.dynamic.p0.plant[0] == pytest.approx(200 / (0.2 + 0.2 * FOSSIL), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("counted_at", ["plant", "well"])
def test_a_co2_limit_counts_only_the_fossil_share(counted_at):
    n = with_a_plant(inject(line(0, hours=2), "field"))
    n.add("Carrier", "fossil", co2_emissions=0.2)
    n.add("Generator", "plant", bus="power", p_nom=500, efficiency=0.5, carrier="fossil")
    n.c.generators.static.loc["well", "carrier"] = "fossil" if counted_at == "well" else ""
    n.gas.couple("plant", "city")
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=200)
    n.gas.optimize(model="steady")
    assert n.c.generators.dynamic.p.plant[0] == pytest.approx(0.5 * 100 / 0.2 / FOSSIL, rel=1e-6)


def test_hydrogen_that_is_left_in_pipes_and_storage_earns_no_credit():
    n = inject(line(DAY, limit=0.2), "field", p_max_pu=[0, 1, 1, 1])
    n.c.carriers.static.loc["gas", "co2_emissions"] = 0.2
    n.c.generators.static.loc["well", "carrier"] = "gas"
    n.add("Store", "cavern", bus="field", carrier="gas", e_nom=1e4, p_set=-500)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=1800)
    n.gas.optimize(start="steady", keep_linepack=False, refine=False)
    burnt = consumed(n).city * (1 - share_of_energy(n.gas.nodes_t.admixture.city))
    assert 0.2 * burnt.sum() == pytest.approx(1800, rel=1e-6)


@pytest.mark.slow
def test_outages_of_an_injection_and_in_a_blend():
    n = inject(line(DAY), "field")
    n.gas.optimize(model="dynamic")
    table = n.gas.contingencies(snapshot=1, step="20min", progress=False, workers=1)
    assert set(table.status) == {"optimal"}
    assert table.gas_shed_t.trunk == pytest.approx(sum(DAY[1:]) * 3.6 / 50, rel=1e-4)
    assert table.gas_shed_t["H2"] == pytest.approx(0, abs=1e-3)
    assert table.gas_shed_t.well > 100


@pytest.mark.slow
@pytest.mark.parametrize("kind", slow_except(["netcdf", "csv_folder", "excel", "hdf5"], "netcdf"))
def test_files_keep_a_blend(kind, tmp_path):
    n = inject(line(DAY), "field", p_max_pu=[1, 1, 0, 0])
    n.gas.set("Node", "city", wobbe_min=[53, 54.5, 53, 53])
    n.add("Store", "cavern", bus="city", e_nom=400, e_cyclic=True)
    result = n.gas.optimize()
    path = tmp_path / {"netcdf": "n.nc", "excel": "n.xlsx", "hdf5": "n.h5"}.get(kind, "n")
    getattr(n, f"export_to_{kind}")(path)
    opened = pypsa.Network(path)
    assert opened.gas.injections.fluid.to_dict() == {"H2": "H2"}
    for name in ("admixture", "wobbe_index", "wobbe_min", "mu_admixture_max"):
        assert opened.gas.nodes_t[name].to_numpy() == pytest.approx(n.gas.nodes_t[name].to_numpy())
    assert opened.gas.result.state.shares == pytest.approx(result.state.shares)
    assert opened.gas.verify().admixture == pytest.approx(n.gas.verify().admixture)
    assert opened.gas.optimize().objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.slow
def test_a_change_drops_the_mix():
    n = inject(line(2000), "field")
    n.gas.optimize()
    n.gas.injections.loc["H2", "p_nom"] = 10
    assert n.gas.nodes_t.admixture.empty and n.gas.injections_t.mass_flow.empty
    n.gas.optimize()
    assert n.gas.injections_t.mass_flow.H2[0] == pytest.approx(10 / 120)
    with pytest.raises(GasError, match="still used by Injection 'H2'"):
        n.gas.remove("Fluid", "H2")
    n.gas.remove("Injection", "H2")
    assert math.isnan(n.gas.optimize().admixture)


def test_hydrogen_needs_no_fluid_of_its_own():
    n = pypsa.Network()
    n.gas.add("Node", "city", admixture_max=0.1)
    n.add("Generator", "well", bus="city", p_nom=1e3, marginal_cost=30)
    inject(demand(n, "city", 500), "city", "hydrogen")
    assert n.gas.optimize().admixture == pytest.approx(0.1)
    assert n.gas.nodes_t.heating_value.city.item() == pytest.approx(0.9 * 37.9 + 1.08, rel=1e-3)


@pytest.mark.parametrize(
    ("attrs", "text"),
    [
        ({"bus0": "power"}, "power bus.*carrier='H2'"),
        ({"bus0": "nowhere"}, "bus0 is 'nowhere'. No such bus"),
        ({"bus0": "oil"}, "'oil' is no fluid"),
        ({"bus1": "oil"}, "bus1 is 'oil'. That bus is not a gas node"),
        ({"bus0": "city"}, "bus0 is 'city' and bus1 is 'city'"),
        ({"p_min_pu": -1}, "p_min_pu is -1. Give 0 or more"),
        ({"efficiency": [1, 1.2]}, "at snapshot 1: efficiency is 1.2"),
        ({"p_nom": -5}, "p_nom is -5"),
        ({"p_nom": "much"}, "p_nom is 'much'"),
        ({"length_km": 5}, "not an attribute"),
    ],
)
def test_a_bad_injection_is_refused_and_changes_nothing(attrs, text):
    n = line([1000, 1000])
    n.add("Bus", ["power", "oil", "H2"], carrier=["AC", "oil", "H2"])
    links = n.c.links.static.copy()
    with pytest.raises(GasError, match=text):
        n.gas.add("Injection", "blend", **{"bus0": "H2", "bus1": "city"} | attrs)
    pd.testing.assert_frame_equal(n.c.links.static, links)


@pytest.mark.parametrize(
    ("attrs", "text"),
    [
        ({"admixture_max": 10}, "10 % is 0.1"),
        ({"admixture_max": -0.1}, "from 0 to 1"),
        ({"heating_value_min": 36000}, "MJ per norm m³"),
        ({"wobbe_min": 50, "wobbe_max": 45}, "wobbe_min at or below wobbe_max"),
        ({"heating_value_min": 46}, "no mix can meet: its own gas has 44.4"),
        ({"wobbe_min": 58}, "no mix can meet: its own gas has 56.45"),
    ],
)
def test_a_bad_limit_is_refused_before_any_solve(attrs, text):
    n = inject(line(1000), "field")
    with pytest.raises(GasError, match=text):
        n.gas.set("Node", "city", **attrs)
        n.gas.optimize()


def by_way_of_a_plain_bus(n):
    n.add("Bus", "site", carrier="gas storage")
    n.add("Link", ["in", "out"], bus0=["city", "site"], bus1=["site", "city"], p_nom=100)


def with_a_corridor(n):
    n.gas.add("Node", "far")
    n.gas.add("Corridor", "route", bus0="city", bus1="far", length=100, diameter=0.9, friction=0.01)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (by_way_of_a_plain_bus, "Link in takes a blend .* come back as pure 'gas'. Make that bus"),
        (with_a_corridor, "Corridor 'route' meets a blend.*Make the route a Pipe"),
        (lambda n: n.add("Store", "debt", bus="city", e_nom=9, e_min_pu=-1), "e_min_pu is -1"),
    ],
)
@pytest.mark.parametrize("run", ["optimize", "simulate"])
def test_gas_that_cannot_be_told_is_refused(change, text, run):
    change(n := inject(line(1000), "field"))
    with pytest.raises(GasError, match=text):
        getattr(n.gas, run)()


@pytest.mark.slow
def test_a_state_with_a_gas_that_the_network_lacks_is_refused():
    state = inject(line(1000), "field").gas.optimize().state
    with pytest.raises(GasError, match="the state holds 'H2', which no Injection"):
        line(1000).gas.optimize(start=state)


def test_pandapipes_gets_no_blend_as_if_it_were_one_gas(tmp_path):
    n = inject(line(1000), "field")
    n.gas.optimize()
    with pytest.raises(GasError, match="Injection 'H2'.*one fluid"):
        pypsa_gas.write_pandapipes(n, tmp_path / "net.json")


@pytest.mark.parametrize(("efficiency", "is_refused"), [(0.95, True), (0.8, False)])
def test_a_plain_link_from_hydrogen_must_lose_what_methanation_does(efficiency, is_refused):
    n = line(1000)
    n.add("Bus", "H2", carrier="H2")
    n.add("Generator", "H2", bus="H2", p_nom=100)
    n.add("Link", "feed", bus0="H2", bus1="city", p_nom=100, efficiency=efficiency)
    if is_refused:
        for run in (n.gas.optimize, n.gas.simulate):
            with pytest.raises(GasError, match="Link 'feed' would turn hydrogen"):
                run()
    else:
        assert n.gas.optimize().objective == pytest.approx(30 * 920, rel=1e-6)


@pytest.mark.slow
def test_figures_and_the_report_show_the_share(tmp_path):
    n = inject(line(DAY), "field", p_max_pu=[1, 1, 0, 0])
    result = n.gas.optimize(segment_length=20)
    ax = n.gas.plot.map(0, color="admixture")
    assert "Admixture" in ax.get_title("left")
    route = n.gas.plot.route("field", "city", color="admixture", result=result)
    coloured = [c.get_array() for c in route.collections if c.get_array() is not None]
    assert np.max(coloured) == pytest.approx(100 * result.dataset.share.max().item())
    assert "Admixture" in n.gas.plot.iplot(color="admixture").to_json()
    n.gas.report(tmp_path / "report.html")
    assert "Blend" in (tmp_path / "report.html").read_text(encoding="utf-8")
    plain = line(DAY)
    plain.gas.optimize()
    with pytest.raises(GasError, match="Injection"):
        plain.gas.plot.map(color="admixture")


@pytest.mark.slow
def test_free_switches_do_no_worse_than_without_the_blend(data):
    n = pypsa_gas.read_gaslib(data / "gaslib" / "GasLib-24.zip")
    plain = n.gas.optimize()
    for node in n.gas.nodes.index[::8]:
        inject(n, node, price=0, name=f"H2 {node}", p_nom=100)
    n.gas.set("Node", n.gas.nodes.index, admixture_max=0.1)
    result = n.gas.optimize()
    assert result.status == "optimal"
    assert result.lower_bound <= result.objective < plain.objective
    assert n.gas.verify().ok

"""Seeded models with every feature: edits are as good as inputs, and scenarios have no order."""

import numpy as np
import pypsa
import pytest
from marks import slow_except

from pypsa_gas.components.attributes import KINDS

QUICK = {"refine": False, "mip_gap": 1e-7}
ENVELOPE = [(0.2, 1.0), (3.0, 1.0), (3.0, 1.3), (0.2, 1.3)]
# Each input with its usual value, and another one.
INPUTS = {
    ("Fluid", "gas", "heating_value"): (50, 46),
    ("Fluid", "gas", "speed_of_sound"): (350, 370),
    ("Node", "field", "pressure_max"): (50, 46),
    ("Node", "city", "pressure_min"): (35, 42),
    ("Node", "city", "admixture_max"): (0.1, 0.05),
    ("Node", "city", "height"): (0, 400),
    ("Pipe", "trunk", "diameter"): (0.45, 0.5),
    ("Pipe", "trunk", "length"): (70, 50),
    ("Pipe", "trunk", "flow_max"): (np.inf, 50),
    ("Pipe", "loop", "build_cost"): (4e4, 4e6),
    ("Pipe", "loop", "diameter"): (0.2, 0.25),
    ("Compressor", "booster", "ratio_max"): (1.4, 1.2),
    ("Compressor", "booster", "fuel_bus"): ("", "grid"),
    ("Compressor", "booster", "power_max"): (9, 2),
    ("Valve", "gate", "state"): ("open", "closed"),
    ("Regulator", "reducer", "flow_max"): (100, 1),
    ("Injection", "feed", "p_nom"): (200, 20),
    ("Corridor", "route", "length"): (300, 500),
    ("Corridor", "route", "fuel_bus"): ("port", "grid"),
    ("Generator", "plant", "efficiency"): (0.5, 0.4),
    ("Generator", "plant", "p_nom"): (400, 250),
    ("Generator", "plant", "marginal_cost"): (3, 9),
    ("Generator", "well", "marginal_cost"): (20, 26),
    ("Load", "city", "p_set"): (3600, 4200),
    ("Store", "tank", "e_nom"): (100, 400),
    ("Carrier", "CCGT", "co2_emissions"): (0.2, 0.3),
    ("GlobalConstraint", "co2", "constant"): (250, 150),
}
# The rest must be the same in all scenarios.
BY_SCENARIO = [
    key
    for key in INPUTS
    if key[0] not in KINDS or key[2] in ("pressure_min", "admixture_max", "flow_max", "p_nom")
]


def model(changed=()):
    def given(kind, name):
        return {k[2]: pair[k in changed] for k, pair in INPUTS.items() if k[:2] == (kind, name)}

    def add(kind, name, **attrs):
        (n.gas.add if kind in KINDS else n.add)(kind, name, **attrs | given(kind, name))

    n = pypsa.Network(snapshots=range(2))
    n.add("Carrier", ["AC", "shedding"])
    add("Carrier", "CCGT")
    add("Fluid", "gas")
    n.gas.add("Fluid", "H2")
    add("Bus", "grid", carrier="AC")
    for node in ("field", "station", "city", "suburb", "village"):
        add("Node", node, pressure_min=30, pressure_max=70)
    add("Compressor", "booster", bus0="field", bus1="station", envelope=ENVELOPE)
    ends = {"bus0": "station", "bus1": "city", "friction": 0.01}
    add("Pipe", "trunk", **ends)
    add("Pipe", "loop", length=70, candidate=True, **ends)
    add("Valve", "gate", bus0="city", bus1="suburb")
    add("Regulator", "reducer", bus0="city", bus1="village")
    n.gas.add("Node", ["port", "works"], carrier="H2")
    add("Corridor", "route", bus0="port", bus1="works", diameter=0.5, roughness=0.05, p_nom=2000)
    add("Injection", "feed", bus0="works", bus1="city")
    add("Generator", "well", bus="field", p_nom=1e4)
    add("Generator", "import", bus="port", p_nom=1e4, marginal_cost=15)
    add("Generator", "plant", bus="grid", carrier="CCGT", p_max_pu=[1, 0.7])
    n.gas.couple("plant", "city", fuel_price=0)
    add("Store", "tank", bus="suburb", carrier="gas", e_cyclic=True)
    for bus, mw in {
        "city": 0,
        "suburb": [50, 300],
        "village": 80,
        "works": 1500,
        "grid": 380,
    }.items():
        add("Load", bus, bus=bus, p_set=mw)
        add("Generator", f"{bus} shed", bus=bus, carrier="shedding", p_nom=1e4, marginal_cost=300)
    add("GlobalConstraint", "co2", sense="<=")
    return n


def some(keys, seed, share):
    return [key for key in keys if np.random.default_rng([seed, keys.index(key)]).random() < share]


def cost(n):
    result = n.gas.optimize(model="steady", **QUICK)
    assert result.solved
    return result.objective


@pytest.mark.parametrize("seed", slow_except(range(4), 0))
def test_an_edit_gives_what_building_with_its_value_does(seed):
    changed, n = some(list(INPUTS), seed, 0.5), model()
    if seed % 2:
        cost(n)
    for kind, name, attribute in changed:
        value = INPUTS[kind, name, attribute][1]
        if kind in KINDS:
            n.gas.set(kind, name, **{attribute: value})
        else:
            n.components[kind].static.loc[name, attribute] = value
    assert n.gas.result is None
    assert cost(n) == pytest.approx(cost(model(changed)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
def test_the_order_of_scenarios_changes_nothing(seed):
    changed, costs = some(BY_SCENARIO, seed, 0.6), []
    for order in (["usual", "other"], ["other", "usual"]):
        n = model()
        n.gas.set("Pipe", "loop", build_cost=1.0)
        n.set_scenarios(order)
        for kind, name, attribute in changed:
            static = n.components[KINDS[kind][0] if kind in KINDS else kind].static
            static.loc[("other", name), attribute] = INPUTS[kind, name, attribute][1]
        costs.append(cost(n))
    alone = [model(), model(changed)]
    for n in alone:
        n.gas.set("Pipe", "loop", build_cost=1.0)
    # The loop is all that they share, and both want it.
    assert costs == pytest.approx([np.mean([cost(n) for n in alone])] * 2, rel=1e-5)

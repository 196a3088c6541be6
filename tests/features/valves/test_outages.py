"""Closed pipes, valves that act by themselves, swing limits and contingencies."""

import math

import numpy as np
import pandas as pd
import pypsa
import pytest
import random_networks
from equipped import fault
from marks import slow_except
from networks import HEATING_VALUE, C, empty, line, shed_at, weymouth_constant
from scipy.optimize import fixed_point

from pypsa_gas import GasError

K = weymouth_constant(75, 0.5, 0.01)
PER_BAR = math.pi * 0.5**2 / 4 * 75e3 / C**2 * 1e5
PIPE = {"bus0": "field", "bus1": "city", "length": 75, "diameter": 0.5, "friction": 0.01}


def beside(state, demand=3000):
    n = line([demand] * len(state))
    n.gas.add("Pipe", "spare", state=state, **PIPE)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "state"),
    slow_except(
        [("cyclic", "0011"), ("cyclic", "0000"), ("steady", "1001"), ("steady", "0110")],
        ("cyclic", "0011"),
    ),
)
def test_an_outage_beside_a_healthy_pipe_sheds_nothing(start, state, tmp_path):
    is_open = np.array([digit == "1" for digit in state])
    n = beside(is_open)
    n.generators_t.marginal_cost["well"] = [20.0, 25, 20, 22]
    result = n.gas.optimize(start=start, segment_length=25, refine=False)
    assert result.status == "optimal" and result.gas_shed_t < 1e-4
    t = n.gas.pipes_t
    held, net = t.linepack.spare.to_numpy(), (t.mass_in - t.mass_out).spare.to_numpy()
    assert not t.mass_in.spare[~is_open].any() and not t.mass_out.spare[~is_open].any()
    assert held.min() >= 30 * PER_BAR * (1 - 1e-9)
    gained = held - np.roll(held, 1)
    assert gained[start != "cyclic" :] == pytest.approx(3600 * net[start != "cyclic" :], abs=1e-2)

    n.export_to_netcdf(tmp_path / "n.nc")
    n = pypsa.Network(tmp_path / "n.nc")
    assert abs(n.gas.verify(25).linepack_drift_t) < 1e-2
    assert n.gas.simulate(segment_length=25, refine=False).solved
    assert n.gas.pipes_t.linepack.spare.to_numpy() == pytest.approx(held, rel=1e-6)


def test_a_transport_model_cannot_use_a_closed_pipe():
    n = line([100, 100])
    n.gas.set("Pipe", "trunk", state=["open", "closed"])
    n.generators_t.marginal_cost["well"] = [20.0, 90]
    n.add("Load", "camp", bus="field", p_set=10)
    n.optimize()
    assert n.objective == pytest.approx(110 * 20 + 10 * 90 + 100 * 1000)


def between(kind, inlet, outlet, **attrs):
    """An element from a node at `inlet` bar to a pipe that ends at a node at `outlet` bar."""
    n = empty(len(inlet))
    n.gas.add("Node", ["up", "field", "city"], pressure_min=10, pressure_max=80)
    n.gas.nodes_t.pressure_set = pd.DataFrame({"up": inlet, "city": outlet}, dtype=float)
    n.gas.add("Pipe", "trunk", **PIPE)
    n.gas.add(kind, "it", bus0="up", bus1="field", **attrs)
    n.add("Generator", ["a", "b"], bus=["up", "city"], p_nom=1e4, p_min_pu=-1, marginal_cost=[1, 2])
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "attrs", "inlet", "outlet", "pressure", "states"),
    [
        ("Valve", {"state": "check"}, [60, 40], [50, 50], [60, 50], "open closed"),
        (
            "Regulator",
            {"state": "auto", "pressure_out_set": 50},
            [70, 70, 45, 30],
            [40, 60, 40, 40],
            [50, 60, 45, 40],
            "active closed open closed",
        ),
    ],
)
def test_valves_act_by_themselves(kind, attrs, inlet, outlet, pressure, states):
    flow = K * np.sqrt(np.square(pressure) - np.square(outlet))
    for run in ("simulate", "optimize"):
        n = between(kind, inlet, outlet, **attrs)
        if run == "simulate":
            n.generators[["p_min_pu"]] = 0.0
        result = getattr(n.gas, run)(model="steady", segment_length=math.inf)
        t = n.gas.valves_t if kind == "Valve" else n.gas.regulators_t
        assert result.status == "optimal" and list(t.state_opt["it"]) == states.split()
        assert n.gas.nodes_t.pressure.field.to_numpy() == pytest.approx(pressure, rel=1e-6)
        assert t.mass_flow["it"].to_numpy() == pytest.approx(flow, abs=1e-3)
        if kind == "Regulator":
            assert "10 bar below the set point, in 2 of 4" in result.message
            assert "10 bar above the set point, in 1 of 4" in result.message


def test_auto_needs_a_set_point():
    with pytest.raises(GasError, match="pressure_out_set is missing"):
        between("Regulator", [70], [40], state="auto")


def test_a_swing_limit_caps_what_linepack_earns():
    n = line([1500, 1500], diameter=1.5)
    n.generators_t.marginal_cost["well"] = [10.0, 30]
    n.gas.set("Node", ["field", "city"], pressure_rate_max=0.5)
    result = n.gas.optimize(segment_length=25)
    swing = n.gas.nodes_t.pressure.diff().iloc[1]
    assert abs(swing).max() == pytest.approx(0.5, rel=1e-5) and n.gas.verify(25).ok
    moved = -n.gas.pipes_t.linepack.trunk.diff().iloc[1]
    assert 0.97 < moved / (0.5 * 9 * PER_BAR) <= 1 + 1e-6
    saved, dual = 60_000 - result.objective, n.gas.nodes_t.mu_pressure_rate_max.sum().sum()
    assert saved == pytest.approx(20 * moved * HEATING_VALUE / 3600, rel=1e-4)
    assert dual > 0.9 * saved / 0.5


@pytest.mark.slow
def test_contingencies_give_the_closed_form_time_to_failure():
    n = line([1000] * 8, shedding=False)
    n.gas.set("Node", "field", pressure_set=70)
    n.gas.optimize(model="quasi-dynamic", segment_length=math.inf, refine=False)
    table = n.gas.contingencies(1, workers=1, progress=False)
    # With nothing entering, the mean flow is half of what leaves.
    full, least = (70 + math.sqrt(70**2 - (20 / K) ** 2)) / 2, (30 + math.hypot(30, 10 / K)) / 2
    usable = (full - least) * PER_BAR

    # Tonnes shed in the last hour lower its flow, which lets the pipe drain further.
    def missing(shed):
        last = (30 + math.hypot(30, (20 - shed / 3.6) / 2 / K)) / 2
        return 504 - (full - last) * PER_BAR / 1000

    assert list(table.index) == ["trunk", "well", "intact"] and (table.status == "optimal").all()
    assert list(table.limit) == ["cut off", "pressure_min", ""]
    assert list(table.node) == ["city", "city", ""]
    assert list(table.hours) == pytest.approx([0, usable / 20 / 3600, math.inf], rel=2e-3)
    assert table.gas_shed_t["trunk"] == pytest.approx(7 * 20 * 3.6, rel=1e-5)
    assert table.gas_shed_t["well"] == pytest.approx(fixed_point(missing, 0.0), abs=0.01)
    labels = [tick.get_text() for tick in n.gas.plot.contingencies(table)[0].get_yticklabels()]
    assert labels == ["Pipe trunk", "Supply well", "Intact"]
    with pytest.raises(GasError, match="Did you mean 'trunk'"):
        n.gas.contingencies(elements="trnk")


@pytest.mark.slow
def test_a_network_with_a_spare_pipe_survives_its_outage():
    n = beside([True] * 4, demand=2000)
    n.gas.set("Node", "field", pressure_set=70)
    shed_at(n, "field")
    n.gas.optimize()
    row = n.gas.contingencies(elements="spare", workers=1, progress=False).iloc[0]
    assert row.hours == math.inf and row.gas_shed_t < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except(range(3), 1))
def test_random_networks_with_every_element_solve(seed):
    assert fault(random_networks, seed) == ""


@pytest.mark.slow
def test_losing_a_supply_or_its_compressor_is_the_same_outage():
    n = line([1000] * 8)
    n.gas.add("Node", "source", pressure_min=40, pressure_max=60)
    n.gas.add("Compressor", "k", bus0="source", bus1="field", can_bypass=False)
    n.generators.loc["well", "bus"] = "source"
    n.gas.optimize(model="quasi-dynamic", segment_length=math.inf)
    # A pipe that drains evenly has a flow in proportion with the distance from its closed end.
    along = np.linspace(0, 1, 1001)
    least = np.sqrt(30**2 + (20 / K) ** 2 * (1 - along**3) / 3).mean()
    usable = n.gas.pipes_t.linepack.trunk[0] - least * PER_BAR
    table = n.gas.contingencies(1, ["k", "well"], workers=1, progress=False)
    assert list(table.hours[:-1]) == pytest.approx([usable / 20 / 3600] * 2, abs=0.01)

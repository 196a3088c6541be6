"""Solutions against formulas that share no code with the package."""

import math

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import HEATING_VALUE, C, built_once, capacity, empty, line, shed_at, weymouth_constant

K = weymouth_constant(75, 0.5, 0.01)


@pytest.mark.parametrize("segment_length", [math.inf, 10])
@pytest.mark.parametrize("model", ["steady", "dynamic"])
def test_a_steady_pipe_follows_weymouth(model, segment_length):
    n = line([3000, 3000])
    n.gas.set("Node", "field", pressure_set=65)
    result = n.gas.optimize(model=model, segment_length=segment_length, start="steady")
    assert result.status == "optimal" and result.friction_error_max < 1e-6
    assert n.gas.nodes_t.pressure.city[0] == pytest.approx(np.sqrt(65**2 - (60 / K) ** 2), rel=1e-7)
    assert n.gas.pipes_t.mass_in.trunk[0] == pytest.approx(60)


def test_demand_beyond_capacity_is_shed_in_either_direction():
    n = line([9000, 0])
    n.add(
        "Generator",
        "storage",
        bus="city",
        carrier="gas",
        p_nom=1e4,
        p_max_pu=[0, 1],
        marginal_cost=20,
    )
    n.generators_t.p_max_pu["well"] = [1.0, 0.0]
    n.add("Load", "export", bus="field", p_set=[0, 9000])
    shed_at(n, "field", cost=1001)
    result = n.gas.optimize(model="steady", segment_length=20)
    np.testing.assert_allclose(n.links_t.p0.trunk, [capacity(), -capacity()], rtol=1e-6)
    assert result.gas_shed_t == pytest.approx(
        2 * (9000 - capacity()) / HEATING_VALUE * 3.6, rel=1e-6
    )
    assert result.flow_reversals == result.segments == 4
    # The value of a bar at the well, by differentiating Weymouth.
    per_bar = (1000 - 20) * capacity() * 70 / (70**2 - 30**2)
    assert n.gas.nodes_t.mu_pressure_max.field[0] == pytest.approx(per_bar, rel=1e-3)


def test_gas_at_rest_follows_the_barometric_formula():
    n = line(0)
    n.gas.set("Node", ["field", "city"], pressure_set=[60, np.nan], height=[0, 1500])
    n.gas.optimize(segment_length=5)
    expected = 60 * np.exp(-9.80665 * 1500 / C**2)
    assert n.gas.nodes_t.pressure.city[0] == pytest.approx(expected, rel=2e-6)


def test_parallel_pipes_share_flow_by_their_constants():
    n = line(3000, parallel=2)
    n.gas.add("Pipe", "old", bus0="city", bus1="field", length=90, diameter=0.4, roughness=0.1)
    n.gas.optimize(model="steady")
    old = weymouth_constant(90, 0.4, (2 * np.log10(3.71 * 0.4 / 1e-4)) ** -2)
    assert n.gas.pipes_t.mass_flow.old[0] == pytest.approx(-60 * old / (old + 2 * K), rel=1e-6)


def test_linepack_is_density_times_volume_and_follows_uneven_steps():
    n = line([1000, 5200, 500, 3000])
    hours = np.array([2, 0.25, 3, 1])
    n.snapshot_weightings = pd.DataFrame(dict.fromkeys(n.snapshot_weightings, hours), n.snapshots)
    result = n.gas.optimize(segment_length=math.inf, refine=False)
    pipe, pressure = n.gas.pipes_t, n.gas.nodes_t.pressure
    linepack = pipe.linepack.trunk.to_numpy()
    np.testing.assert_allclose(
        linepack, pressure.mean(axis=1) * 1e5 / C**2 * np.pi * 0.25**2 * 75e3
    )
    gained = (pipe.mass_in - pipe.mass_out).trunk * hours * 3600
    np.testing.assert_allclose(linepack - np.roll(linepack, 1), gained, atol=1e-2)
    np.testing.assert_allclose(
        n.stores_t.e["trunk linepack"], linepack * HEATING_VALUE / 3600, rtol=1e-7
    )
    assert result.gas_shed_t < 1e-3 and capacity() < 5200
    assert result.linepack_swing_t == pytest.approx(abs(gained).sum() / 1000)


def test_inertia_matters_only_above_both_of_its_thresholds():
    # Each pipe's diameter in m, and its flows in kg/s before and after a minute.
    pipes = {
        "both": (0.5, 20, 20.7),
        "below 50 Pa/km": (0.5, 20, 20.5),
        "below 1 % of friction": (0.5, 40, 41.4),
        "just above 1 %": (0.5, 40, 41.8),
        "slowing": (0.5, 20, 19.3),
        "wide": (1.0, 20, 20.7),
    }
    names, (diameter, *flows) = list(pipes), np.array(list(pipes.values())).T
    n = empty(2)
    n.snapshot_weightings = n.snapshot_weightings / 60
    n.gas.add("Node", "field", pressure_set=60)
    n.gas.add("Node", names, pressure_min=30, pressure_max=70)
    n.gas.add(
        "Pipe", names, bus0="field", bus1=names, length=0.5, diameter=diameter, friction=0.015
    )
    n.add("Generator", "well", bus="field", carrier="gas", p_nom=1e5, marginal_cost=20)
    n.add("Load", names, bus=names, p_set=np.array(flows) * HEATING_VALUE)
    result = n.gas.optimize(start="steady", keep_linepack=False)

    area, flow = np.pi * diameter**2 / 4, n.gas.pipes_t.mass_flow.to_numpy()
    inertia = abs(flow[1] - flow[0]) / 60 / area  # Pa/m
    friction = 0.015 * C**2 * flow[1] ** 2 / (2 * diameter * area**2 * 60e5)
    assert (inertia > 0.05).tolist() == [True, False, True, True, True, False]
    assert (inertia > 0.01 * friction).tolist() == [True, True, False, True, True, True]
    expected = [True, False, False, True, True, False]
    assert result.inertia_check.to_dict() == dict(zip(names, expected, strict=True))
    assert result.inertia_share == pytest.approx(3 / 12)


def test_hydrogen_and_a_one_bar_grid_share_a_network_with_a_trunk_line():
    n = line(3000)
    n.gas.add("Node", ["h0", "h1"], carrier="H2", pressure_max=80, pressure_set=[70, np.nan])
    n.gas.add("Pipe", "h", bus0="h0", bus1="h1", length=75, diameter=0.5, friction=0.01)
    n.gas.add(
        "Node", ["s0", "s1"], pressure_min=1.02, pressure_max=1.1, pressure_set=[1.06, np.nan]
    )
    n.gas.add("Pipe", "street", bus0="s0", bus1="s1", length=0.4, diameter=0.05, friction=0.03)
    n.add("Generator", ["h", "s"], bus=["h0", "s0"], p_nom=1e4, marginal_cost=[90, 25])
    n.add("Load", ["h", "s"], bus=["h1", "s1"], p_set=[1800, 0.15])
    assert n.gas.optimize(model="steady").status == "optimal"
    pressure = n.gas.nodes_t.pressure.iloc[0]
    c = np.sqrt((8314.46 * 283.15 + 0.015 * (70 + pressure.h1) / 2 * 1e5) / 2.016)
    assert pressure.h1 == pytest.approx(np.sqrt(70**2 - (15 / (K * C / c)) ** 2), rel=1e-4)
    street = weymouth_constant(0.4, 0.05, 0.03)
    assert 1.06 - pressure.s1 == pytest.approx(
        1.06 - np.sqrt(1.06**2 - (0.003 / street) ** 2), rel=1e-4
    )


@built_once
def well_and_customer(demand, inlet, outlet):
    n = empty(np.size(demand))
    n.gas.add("Node", "a", pressure_set=inlet)
    n.gas.add("Node", "b", pressure_min=outlet[0], pressure_max=outlet[1])
    n.add("Bus", "grid", carrier="AC")
    n.add("Generator", "power", bus="grid", carrier="AC", p_nom=1e3, marginal_cost=100)
    n.add("Generator", "well", bus="a", carrier="gas", p_nom=1e4, marginal_cost=20)
    n.add(
        "Load", "demand", bus="b", p_set=pd.Series(np.atleast_1d(demand), n.snapshots, dtype=float)
    )
    shed_at(n, "b")
    return n


def station(demand, kind, inlet=40.0, outlet=(20, 70), **attrs):
    """One element between a well at a fixed pressure and a customer."""
    n = well_and_customer(demand, inlet, outlet)
    n.gas.add(kind, "x", **{"bus0": "a", "bus1": "b"} | attrs)
    return n


@pytest.mark.parametrize(("drive", "fuel_price"), [("a", 20), ("grid", 100)])
def test_a_compressor_burns_fuel_only_while_active(drive, fuel_price):
    states = ["active", "bypass", "closed"]
    attrs = {"state": states, "ratio_set": 1.5, "fuel_fraction": 0.01, "fuel_bus": drive}
    n = station([1000] * 3, "Compressor", **attrs)
    result = n.gas.optimize()
    assert result.objective == pytest.approx(2 * 1000 * 20 + 10 * fuel_price + 1000 * 1000)
    np.testing.assert_allclose(n.gas.nodes_t.pressure.b[:2], [60, 40])
    np.testing.assert_allclose(n.gas.compressors_t.fuel.x, [10, 0, 0], atol=1e-6)
    shaft = 20 * C**2 * 1.3 / 0.3 * (1.5 ** (0.3 / 1.3) - 1) / 0.8 / 1e6
    np.testing.assert_allclose(n.gas.compressors_t.shaft_power.x, [shaft, 0, 0], atol=1e-6)


SWITCHES = [
    ("Compressor", {"ratio_max": 1.6}, (60, 70), "active", 1000),
    ("Compressor", {"ratio_max": 1.4}, (60, 70), "closed", 0),
    ("Compressor", {"pressure_in_min": 45}, (60, 70), "closed", 0),
    ("Compressor", {"pressure_out_max": 55}, (60, 70), "closed", 0),
    ("Compressor", {"flow_max": 12}, (60, 70), "active", 600),
    ("Compressor", {"bus0": "b", "bus1": "a"}, (20, 70), "bypass", 1000),
    ("Regulator", {}, (5, 8), "active", 1000),
    ("Regulator", {"drop_max": 20}, (5, 8), "closed", 0),
    ("Regulator", {"drop_min": 5}, (39, 41), "bypass", 1000),
    ("Regulator", {"drop_min": 5, "can_bypass": False}, (39, 41), "closed", 0),
    ("Valve", {}, (20, 70), "open", 1000),
    ("Valve", {}, (45, 70), "closed", 0),
]


@pytest.mark.parametrize(
    ("kind", "attrs", "outlet", "state", "served"), slow_except(SWITCHES, *SWITCHES[::5])
)
def test_free_switches_take_the_only_state_that_serves(kind, attrs, outlet, state, served):
    attrs = attrs | {"fuel_fraction": 0} if kind == "Compressor" else attrs
    n = station(1000, kind, outlet=outlet, state="free", **attrs)
    result = n.gas.optimize()
    assert getattr(n.gas, f"{kind.lower()}s_t").state_opt.x[0] == state
    assert result.objective == pytest.approx(20 * served + 1000 * (1000 - served))
    assert result.lower_bound == pytest.approx(result.objective, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "attrs", "expected"),
    [
        ("ShortPipe", {}, 40),
        ("Resistor", {"drag_factor": 0}, 40),
        ("Resistor", {"pressure_loss": 1.5}, 38.5),
        ("Resistor", {"pressure_loss": 1.5, "bus0": "b", "bus1": "a"}, 38.5),
        # Δp = ζ·ρ·v²/2 at the mean density.
        (
            "Resistor",
            {"drag_factor": 30, "diameter": 0.2},
            np.sqrt(40**2 - 30 * (20 * C / (np.pi * 0.01) / 1e5) ** 2),
        ),
        ("Regulator", {"pressure_out_set": 25}, 25),
    ],
)
def test_outlet_pressure(kind, attrs, expected):
    n = station(1000, kind, **attrs)
    assert n.gas.optimize().objective == pytest.approx(20_000)
    assert n.gas.nodes_t.pressure.b[0] == pytest.approx(expected)

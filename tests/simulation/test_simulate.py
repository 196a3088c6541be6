"""The simulator against closed forms and conservation laws, worked out here in SI units."""

import math
import warnings

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import HEATING_VALUE, C, empty, line, meshed, weymouth_constant
from scipy.optimize import brentq

from pypsa_gas import GasError, GasWarning

PIPE = {"length": 75, "diameter": 0.5, "friction": 0.01}
K = weymouth_constant(**PIPE)


def chain(names, steps=1, pressure=60.0):
    n = empty(steps)
    n.gas.add("Node", list(names), pressure_set=[pressure] + [np.nan] * (len(names) - 1))
    return n


def draw(n, node, flow):
    power = np.asarray(flow, dtype=float) * HEATING_VALUE
    n.add("Load", f"load {node}", bus=node, p_set=pd.Series(power, n.snapshots))


def fixed_line(flow):
    n = empty(len(flow))
    n.gas.add("Node", ["field", "city"], pressure_min=30, pressure_set=[60, np.nan])
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", **PIPE)
    n.add("Generator", "well", bus="field")
    n.add("Load", "homes", bus="city", p_set=pd.Series(flow, n.snapshots) * HEATING_VALUE)
    return n


def pressure(n, node):
    return n.gas.nodes_t.pressure[node].to_numpy()


@pytest.mark.parametrize("segment_length", [math.inf, 7])
def test_steady_flow_follows_weymouth(segment_length):
    flow = np.array([40.0, 0.0, -25.0, 1e-4])
    n = fixed_line(flow)
    result = n.gas.simulate(model="steady", segment_length=segment_length)
    assert (result.status, result.method) == ("optimal", "simulation")
    assert result.friction_error_max < 1e-10
    assert pressure(n, "city") == pytest.approx(np.sqrt(60**2 - flow * abs(flow) / K**2), rel=1e-11)
    assert n.gas.result.to_dict() == result.to_dict()
    for table in (n.generators_t.p["well"], n.links_t.p0["trunk"], n.loads_t.p["homes"]):
        assert table.to_numpy() == pytest.approx(flow * HEATING_VALUE, abs=1e-8)


def test_flow_between_two_fixed_pressures():
    n = chain("ab", 3)
    n.gas.set("Node", "b", pressure_set=[60.0, 40.0, 70.0])
    n.gas.add("Pipe", "p", bus0="a", bus1="b", **PIPE)
    n.gas.simulate(model="steady", segment_length=10)
    expected = [0, K * math.sqrt(60**2 - 40**2), -K * math.sqrt(70**2 - 60**2)]
    assert n.gas.pipes_t.mass_flow["p"].tolist() == pytest.approx(expected, abs=1e-8)


def test_still_gas_follows_the_barometric_formula():
    n = chain("ab")
    n.gas.set("Node", "b", height=1500)
    n.gas.add("Pipe", "p", bus0="b", bus1="a", **PIPE)
    n.gas.simulate(segment_length=1)
    assert pressure(n, "b") == pytest.approx(60 * math.exp(-9.80665 * 1500 / C**2), rel=1e-7)


def test_parallel_pipes_dead_ends_and_idle_loops():
    n = chain("abcde")
    lengths = np.array([20, 80, 5, 5, 7, 9])
    n.gas.add(
        "Pipe",
        list("uvwxyz"),
        bus0=list("abbcde"),
        bus1=list("bacdec"),
        **PIPE | {"length": lengths},
    )
    draw(n, "b", 90)
    n.gas.simulate()
    assert n.gas.pipes_t.mass_flow.iloc[0].tolist() == pytest.approx(
        [60, -30, 0, 0, 0, 0], abs=1e-6
    )
    assert pressure(n, "e") == pytest.approx(pressure(n, "b"), rel=1e-12)


def test_a_gram_per_second_at_one_bar():
    n = chain("ab", pressure=1.05)
    pipe = {"length": 0.3, "diameter": 0.05, "friction": 0.03}
    n.gas.add("Pipe", "p", bus0="a", bus1="b", **pipe)
    draw(n, "b", 1e-3)
    n.gas.simulate()
    drop = 1.05 - math.sqrt(1.05**2 - (1e-3 / weymouth_constant(**pipe)) ** 2)
    assert 1.05 - pressure(n, "b") == pytest.approx(drop, rel=1e-8)


@pytest.mark.parametrize("flow", [1e-4, 0.02, 30.0])
def test_colebrook_friction(flow):
    diameter, length = (0.5, 75) if flow > 1 else (0.05, 2)
    n = chain("ab", pressure=60 if flow > 1 else 3)
    n.gas.add("Pipe", "p", bus0="a", bus1="b", length=length, diameter=diameter, roughness=0.05)
    draw(n, "b", flow)
    result = n.gas.simulate(friction="colebrook")
    reynolds = 4 * flow / (math.pi * diameter * 1.1e-5)

    def white(f):
        return f**-0.5 + 2 * math.log10(5e-5 / diameter / 3.71 + 2.51 / reynolds / f**0.5)

    factor = 64 / reynolds if reynolds < 1000 else brentq(white, 1e-3, 1, xtol=1e-14)
    squares = pressure(n, "a") ** 2 - pressure(n, "b") ** 2
    assert squares == pytest.approx((flow / weymouth_constant(length, diameter, factor)) ** 2, 1e-7)
    assert result.friction_error_max < 1e-10


def test_every_kind_of_element_in_a_row():
    n = chain("abcdefgh", pressure=50)
    n.gas.add(
        "Compressor", "up", bus0="a", bus1="b", ratio_set=1.3, fuel_fraction=0.02, fuel_bus="c"
    )
    n.gas.add("Pipe", "p", bus0="b", bus1="c", **PIPE)
    n.gas.add("Valve", "v", bus0="d", bus1="c")
    n.gas.add("Regulator", "down", bus0="d", bus1="e", pressure_out_set=20)
    n.gas.add("Resistor", "filter", bus0="f", bus1="e", pressure_loss=1.5)
    n.gas.add("Resistor", "meter", bus0="f", bus1="g", drag_factor=8, diameter=0.3)
    n.gas.add("ShortPipe", "s", bus0="g", bus1="h")
    n.gas.add("Pipe", "unbuilt", bus0="a", bus1="h", active=False, **PIPE)
    draw(n, "h", 30)
    n.gas.simulate()
    piped = 30 / 0.98
    c = math.sqrt(65**2 - (piped / K) ** 2)
    g = math.sqrt(18.5e5**2 - 8 * C**2 * 30**2 / (math.pi * 0.3**2 / 4) ** 2) / 1e5
    assert n.gas.nodes_t.pressure.iloc[0].tolist() == pytest.approx([50, 65, c, c, 20, 18.5, g, g])
    assert n.gas.compressors_t.fuel["up"][0] == pytest.approx(0.02 * piped * HEATING_VALUE)
    assert n.gas.resistors_t.state_opt["filter"][0] == "backward"
    assert n.gas.valves_t.mass_flow["v"][0] == pytest.approx(-30)


def test_loops_without_resistance_share_their_flow():
    n = chain("abcd")
    n.gas.add("ShortPipe", list("xyz"), bus0=list("aac"), bus1=list("bcb"))
    n.gas.add("Compressor", ["one", "two"], bus0="b", bus1="d", ratio_set=1.2, fuel_fraction=0)
    draw(n, "d", 30)
    n.gas.simulate()
    assert n.gas.short_pipes_t.mass_flow.iloc[0].tolist() == pytest.approx([20, 10, 10])
    assert n.gas.compressors_t.mass_flow.iloc[0].tolist() == pytest.approx([15, 15])
    n.gas.set("Compressor", "two", ratio_set=1.3)
    n.gas.simulate()
    assert n.gas.compressors_t.mass_flow.iloc[0].tolist() == pytest.approx([0, 30])
    assert pressure(n, "d") == pytest.approx(78)


def test_the_smaller_of_two_fixed_losses_takes_the_flow():
    n = chain("abc")
    losses = {"pressure_loss": [0.2, 0.3, 2.0]}
    n.gas.add("Resistor", list("xyz"), bus0=list("acc"), bus1=list("bba"), **losses)
    draw(n, "c", 10)
    n.gas.simulate()
    assert pressure(n, "c") == pytest.approx(59.5)
    assert n.gas.resistors_t.mass_flow.iloc[0].tolist() == pytest.approx([10, -10, 0])


def test_a_regulator_holds_opens_wide_and_shuts():
    n = chain("abc", 3)
    n.gas.set("Node", "a", pressure_set=[60.0, 35.0, 60.0])
    n.gas.set("Node", "c", pressure_set=[30.0, 30.0, 45.0])
    n.gas.add("Regulator", "r", bus0="a", bus1="b", pressure_out_set=40, drop_min=1)
    n.gas.add("Pipe", "p", bus0="b", bus1="c", **PIPE)
    n.gas.simulate(model="steady")
    assert pressure(n, "b") == pytest.approx([40, 34, 45])
    assert n.gas.regulators_t.state_opt["r"].tolist() == ["active", "active", "closed"]


def test_a_compressor_holds_its_outlet_up_to_its_largest_ratio():
    n = chain("ab", 3)
    n.gas.set("Node", "a", pressure_set=[50.0, 30.0, 70.0])
    n.gas.add("Compressor", "c", bus0="a", bus1="b", pressure_out_set=60, ratio_max=1.5)
    draw(n, "b", [5, 5, 5])
    n.gas.simulate()
    assert pressure(n, "b") == pytest.approx([60, 45, 70])


def test_a_fixed_loss_passes_nothing_below_its_threshold():
    n = chain("abc", 3)
    n.gas.set("Node", "c", pressure_set=[50.0, 59.0, 70.0])
    n.gas.add("Resistor", "r", bus0="a", bus1="b", pressure_loss=2)
    n.gas.add("Pipe", "p", bus0="b", bus1="c", **PIPE)
    n.gas.simulate(model="steady")
    assert pressure(n, "b") == pytest.approx([58, 59, 62])
    assert n.gas.resistors_t.state_opt["r"].tolist() == ["forward", "closed", "backward"]


def test_a_closed_valve_leaves_the_linepack_to_serve_the_load():
    n = chain("abc", 4)
    n.snapshot_weightings["stores"] = [1, 0.25, 2, 0.5]
    n.gas.add("Valve", "v", bus0="a", bus1="b", state=[True, False, False, False])
    n.gas.add("Pipe", "p", bus0="b", bus1="c", **PIPE)
    draw(n, "c", [10, 20, 5, 8])
    n.gas.simulate(segment_length=10)
    used = np.array([20 * 0.25, 5 * 2, 8 * 0.5]) * 3600
    assert -np.diff(n.gas.pipes_t.linepack["p"]) == pytest.approx(used, rel=1e-9)
    n.gas.set("Valve", "v", drop_max=80)  # forgets the solution, which would anchor b and c
    with pytest.raises(GasError, match="'b', 'c' at snapshot 1.*pressure_set"):
        n.gas.simulate(model="steady")


def test_a_closed_off_part_rests():
    n = chain("abc")
    n.gas.add("Valve", "v", bus0="a", bus1="b", state="closed")
    n.gas.add("Pipe", "p", bus0="b", bus1="c", **PIPE)
    with pytest.warns(GasWarning, match="'b': cut off"):
        assert n.gas.simulate().solved
    assert pressure(n, "b") == pytest.approx(pressure(n, "c"))
    assert n.gas.pipes_t.mass_flow["p"][0] == 0


def test_a_state_carries_a_run_on_and_needs_no_fixed_pressure():
    flow = [20, 45, 30, 10, 35, 50]
    whole, halves = fixed_line(flow), fixed_line(flow)
    whole.gas.simulate(segment_length=10, refine=False)
    state = halves.gas.simulate([0, 1, 2], segment_length=10, refine=False).state
    halves.gas.set("Node", "field", pressure_set=np.nan)
    halves.generators_t.p_set["well"] = whole.generators_t.p["well"]
    halves.gas.simulate([3, 4, 5], segment_length=10, start=state, refine=False)
    assert pressure(halves, "city")[3:] == pytest.approx(pressure(whole, "city")[3:], rel=1e-10)
    assert np.isnan(pressure(halves, "city")[:3]).all()


@pytest.mark.parametrize(("refine", "closes"), [(False, 1e-7), (True, 3e-5)])
def test_a_cyclic_run_ends_where_it_began(refine, closes):
    # No steady flow could carry the first step.
    n = fixed_line([1.02 * 60 * K, 10, 20, 30])
    n.snapshot_weightings["stores"] = 0.25
    result = n.gas.simulate(start="cyclic", segment_length=15, refine=refine)
    assert result.state.pressure == pytest.approx(result.initial_state.pressure, rel=closes)
    supplied, taken = n.generators_t.p["well"].sum(), n.loads_t.p["homes"].sum()
    assert supplied == pytest.approx(taken, rel=10 * closes)


def test_a_collapse_is_placed_and_leaves_no_results():
    n = fixed_line([30, 30, 30])
    n.gas.simulate(model="steady")
    n.loads_t.p_set.loc[2, "homes"] = 0.999 * 60 * K * HEATING_VALUE
    result = n.gas.simulate(model="steady")
    assert pressure(n, "city")[2] == pytest.approx(60 * math.sqrt(1 - 0.999**2))
    assert "'city' is 27.3 bar below its minimum at snapshot 2" in result.message
    n.loads_t.p_set.loc[2, "homes"] = 1.001 * 60 * K * HEATING_VALUE
    with pytest.warns(GasWarning, match="collapses at Node 'city' at snapshot 2"):
        result = n.gas.simulate(model="steady")
    assert result.status == n.gas.result.status == "infeasible"
    assert n.gas.nodes_t.pressure.empty and n.gas.pipes_t.linepack.empty and n.links_t.p0.empty


def test_gas_cannot_go_back_through_a_compressor():
    n = chain("ab")
    n.gas.add("Compressor", "c", bus0="a", bus1="b", ratio_set=1.2)
    draw(n, "b", -5)
    with pytest.warns(GasWarning, match="Compressor 'c' would have to pass gas backwards"):
        assert n.gas.simulate().status == "infeasible"


@pytest.mark.parametrize(
    ("kind", "attrs", "message"),
    [
        ("Valve", {"state": "free"}, "Valve 'x': the state is free"),
        ("Compressor", {}, "Compressor 'x': there is no setting.*ratio_set"),
        ("Regulator", {}, "Regulator 'x': there is no setting.*pressure_out_set"),
        ("ShortPipe", {}, "ShortPipe 'x'.*'b' at 60 bar.*at 50 bar"),
    ],
)
def test_open_and_contradicting_settings_are_refused(kind, attrs, message):
    n = chain("ab")
    n.gas.set("Node", "b", pressure_set=50)
    n.gas.add(kind, "x", bus0="a", bus1="b", **attrs)
    with pytest.raises(GasError, match=message):
        n.gas.simulate()
    assert n.gas.result is None


def test_bad_options_leave_the_results_alone():
    n = fixed_line([30])
    n.gas.simulate()
    bad = {
        "model": "fast",
        "friction": "moody",
        "start": "warm",
        "segment_length": 0,
        "snapshots": [9],
    }
    for name, value in bad.items():
        with pytest.raises(GasError, match=name):
            n.gas.simulate(**{name: value})
    assert n.gas.result.solved and len(pressure(n, "city")) == 1


def test_networks_without_a_pressure_level_are_refused():
    with pytest.raises(GasError, match="'field', 'city'.*pressure_set"):
        line([1000]).gas.simulate()
    with pytest.raises(GasError, match="no gas nodes"):
        pypsa.Network().gas.simulate()


def test_every_component_injects_its_set_point():
    n = fixed_line([10])
    n.add("Bus", "grid")
    n.add("Link", "plant", bus0="city", bus1="grid", p_set=400, efficiency=0.5)
    n.add("Link", "methanation", bus0="grid", bus1="city", p_set=100, efficiency=0.6)
    n.add("Process", "reformer", bus0="grid", bus1="city", p_set=10, rate1=-3)
    n.add("Store", "cavern", bus="city", p_set=-200)
    n.add("StorageUnit", "tank", bus="city", p_set=20)
    n.add("Generator", "biogas", bus="city", p_nom=50, p_min_pu=0.8, p_max_pu=0.8)
    n.add("Generator", ["off", "idle"], bus="city", p_set=[999, np.nan], active=[False, True])
    with pytest.warns(GasWarning, match="Generator 'idle': no p_set"):
        n.gas.simulate()
    assert n.generators_t.p["well"][0] == pytest.approx(500 + 400 - 60 + 30 + 200 - 20 - 40)


def test_scenarios_and_periods_each_have_their_own_start():
    n = fixed_line([30, 30])
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads_t.p_set[("cold", "homes")] = 45 * HEATING_VALUE
    n.gas.simulate()
    for scenario, flow in (("mild", 30), ("cold", 45)):
        assert pressure(n, (scenario, "city")) == pytest.approx(math.sqrt(60**2 - (flow / K) ** 2))

    n = fixed_line([40, 40])
    n.set_investment_periods([2030, 2040])
    n.gas.add("Pipe", "loop", bus0="field", bus1="city", build_year=2035, **PIPE)
    n.gas.simulate(segment_length=20)
    flow = np.array([40, 40, 20, 20])
    assert pressure(n, "city") == pytest.approx(np.sqrt(60**2 - (flow / K) ** 2))


@pytest.mark.parametrize("seed", range(4))
def test_random_meshes_conserve_mass_and_momentum(seed):
    rng = np.random.default_rng(seed)
    n = meshed(seed, nodes=12, load=0.3, heights=True)
    n.snapshot_weightings["stores"] = rng.uniform(0.1, 2, len(n.snapshots))
    n.gas.set("Compressor", "booster", ratio_set=1.45)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GasWarning)
        assert n.gas.simulate(segment_length=math.inf, refine=False).solved
    pipes, over_time, nodes = n.gas.pipes, n.gas.pipes_t, n.gas.nodes
    seconds = n.snapshot_weightings["stores"].to_numpy()[1:, None] * 3600
    p0, p1 = (n.gas.nodes_t.pressure[pipes[end]].to_numpy() * 1e5 for end in ("bus0", "bus1"))
    m_in, m_out = over_time.mass_in.to_numpy(), over_time.mass_out.to_numpy()
    p, m = (p0 + p1) / 2, (m_in + m_out) / 2
    area, length = np.pi * pipes.diameter.to_numpy() ** 2 / 4, pipes.length.to_numpy() * 1000
    rise = nodes.height[pipes.bus1].to_numpy() - nodes.height[pipes.bus0].to_numpy()
    stored = np.diff(area * length * p / C**2, axis=0) / seconds
    assert stored == pytest.approx((m_in - m_out)[1:], abs=1e-8)
    wall = (pipes.friction / pipes.diameter).to_numpy() * C**2 / (2 * area) * m * abs(m) / p
    forces = area * (p1 - p0 + 9.80665 * rise * p / C**2) / length + wall
    assert np.diff(m, axis=0) / seconds == pytest.approx(-forces[1:], abs=1e-8)
    assert forces[0] == pytest.approx(0, abs=1e-8)
    net = n.generators_t.p.sum(axis=1) - n.loads_t.p.sum(axis=1) - n.gas.compressors_t.fuel.booster
    assert (net / HEATING_VALUE).tolist() == pytest.approx((m_in - m_out).sum(axis=1), abs=1e-8)


@pytest.mark.parametrize(("cyclic", "last"), [(True, 200), (False, 0)])
def test_a_cargo_lands_after_its_delay(cyclic, last):
    n = line([2000] * 4, shedding=False)
    n.gas.set("Node", "field", pressure_set=60)
    n.add("Bus", "overseas", carrier="LNG")
    cargo = {"p_set": [1500, 0, 0, 200], "delay": 2, "cyclic_delay": cyclic}
    n.add("Link", "ship", bus0="overseas", bus1="city", p_nom=5000, **cargo)
    n.gas.simulate(model="steady")
    assert n.generators_t.p.well.tolist() == pytest.approx([2000, 2000 - last, 500, 2000])

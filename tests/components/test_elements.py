"""Adding, changing and removing elements, and refusing bad ones."""

import sys

import numpy as np
import pandas as pd
import pypsa
import pytest
from networks import empty, line, tables

from pypsa_gas import GasError, GasWarning

PIPE = {"bus0": "field", "bus1": "city", "length": 10, "diameter": 0.5, "friction": 0.01}
ENDS = {"bus0": "field", "bus1": "city"}


@pytest.fixture(scope="module")
def base():
    n = line([1000, 2000, 3000])
    n.gas.add("Node", "hydrogen", carrier="H2")
    n.add("Bus", "grid", carrier="AC")
    return n


@pytest.mark.parametrize(
    ("kind", "name", "attrs", "words"),
    [
        ("Pipes", "p", PIPE, "Did you mean 'Pipe'"),
        ("Pipe", "p", PIPE | {"bus1": "citty"}, "'p'.*'citty'.*Did you mean 'city'"),
        ("Pipe", "p", PIPE | {"bus1": "grid"}, "not a gas node"),
        ("Pipe", "p", PIPE | {"bus1": "hydrogen"}, "different fluids"),
        ("Pipe", "p", PIPE | {"bus1": "field"}, "two different nodes"),
        ("Pipe", "p", PIPE | {"length": 0}, "length is 0 km.*ShortPipe"),
        ("Pipe", "p", PIPE | {"length": 75000}, "metres"),
        ("Pipe", "p", PIPE | {"length": "long"}, "'long'.*number"),
        ("Pipe", "p", PIPE | {"diameter": -1}, "diameter is -1 m"),
        ("Pipe", "p", PIPE | {"diameter": 500}, "millimetres"),
        ("Pipe", "p", PIPE | {"diameter": None}, "diameter is missing"),
        ("Pipe", "p", PIPE | {"friction": np.nan}, "roughness"),
        ("Pipe", "p", PIPE | {"diametre": 1}, "Did you mean 'diameter'"),
        ("Pipe", "p", PIPE | {"length": [1, 2, 3]}, "cannot vary in time"),
        ("Pipe", ["p", "q"], PIPE | {"length": [1, -2]}, "'q'"),
        ("Pipe", ["p", "p"], PIPE, "only once"),
        ("Pipe", "trunk", PIPE, "already has"),
        ("Node", "x", {"pressure_min": 70, "pressure_max": 30}, "70 bar.*30 bar"),
        ("Node", "x", {"pressure_max": 7e6}, "pascals"),
        ("Node", "x", {"pressure_max": 60, "pressure_set": [50, 65, 50]}, "snapshot 1.*65 bar"),
        ("Node", "x", {"pressure_min": [30, np.nan, 30]}, "snapshot 1.*missing"),
        ("Node", "x", {"pressure_min": [30, 30]}, "3 snapshots"),
        ("Node", "x", {"pressure_min": pd.Series([1, 2, 3], [7, 8, 9])}, "snapshots are"),
        ("Node", "x", {"carrier": "NH3"}, "no fluid"),
        ("Node", "grid", {}, "power bus"),
        ("Fluid", "NH3", {"heating_value": 1}, "speed_of_sound is missing"),
        ("Fluid", "biogas", {"heating_value": 20, "molar_mass": 25, "temperature": 15}, "kelvin"),
        ("Compressor", "c", ENDS | {"ratio_min": 1.5, "ratio_max": 1.2}, "ratio_min"),
        ("Compressor", "c", ENDS | {"fuel_bus": "nowhere"}, "'nowhere'"),
        ("Valve", "v", ENDS | {"state": "opne"}, "Did you mean 'open'"),
        ("Resistor", "r", ENDS, "exactly one"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(base, kind, name, attrs, words):
    before = tables(base)
    with pytest.raises(GasError, match=words):
        base.gas.add(kind, name, **attrs)
    assert tables(base) == before


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "spl"}, "Did you mean 'slp'"),
        ({"model": "dynamical"}, "Did you mean 'dynamic'"),
        ({"start": "warm"}, "Did you mean 'warmup'"),
        ({"segment_lenght": 5}, "Did you mean 'segment_length'"),
        ({"segment_length": 0}, "above 0"),
        ({"segment_length": 1e-9}, "limit of 1,000,000.*max_segment_steps"),
        ({"segment_length": 5, "max_segment_steps": 40}, "15 segments"),
        ({"solver_name": "hihgs"}, "Did you mean 'highs'"),
        ({"solver_name": "highs", "method": "nqp"}, "'scip'"),
        ({"solver_options": {"max_itr": 5}}, "Did you mean 'max_iter'"),
        ({"time_limit": -1}, "seconds"),
        ({"snapshots": [7]}, "'7' not in the network"),
        ({"pwl_grid": (4, 2)}, "odd"),
    ],
)
def test_bad_options_are_named_and_change_nothing(base, options, words):
    before = tables(base)
    with pytest.raises(GasError, match=words):
        base.gas.optimize(**options)
    assert tables(base) == before


def test_a_missing_solver_comes_with_its_install_command(base, monkeypatch):
    monkeypatch.setitem(sys.modules, "pounce", None)
    with pytest.raises(GasError, match="pip install pounce-solver"):
        base.gas.optimize(method="nlp")


def test_an_island_with_demand_and_no_supply_is_refused():
    n = line(1000, shedding=False)
    n.gas.add("Node", "far")
    n.gas.add("Valve", "gate", bus0="city", bus1="far", state="closed")
    n.add("Load", "stranded", bus="far", p_set=5)
    with pytest.raises(GasError, match="'far'.*5 MW.*no supply"):
        n.gas.optimize()


def test_weights_that_contradict_the_index_warn():
    n = line([1000, 2000, 3000])
    n.set_snapshots(pd.date_range("2030", periods=3, freq="15min"))
    n.snapshot_weightings *= 2
    with pytest.warns(GasWarning, match="0.25 h.*2 h"):
        n.gas.optimize()


def test_values_may_be_scalars_arrays_series_or_frames():
    n = empty(3)
    limits = pd.DataFrame({"b": [61, 62, 63], "a": [51, 52, 53]})
    n.gas.add("Node", ["a", "b"], pressure_max=limits, pressure_min=pd.Series({"b": 2, "a": 3}))
    n.gas.add("Node", [1, 2], suffix=" gas", height=[10, 20], pressure_set=np.full((3, 2), 40))
    n.gas.add("Valve", "v", bus0="a", bus1="b", state=[True, False, "free"])
    assert n.gas.nodes.index.tolist() == ["a", "b", "1 gas", "2 gas"]
    assert n.gas.nodes.pressure_min.tolist() == [3, 2, 1, 1]
    assert n.gas.nodes_t.pressure_max.to_dict("list") == limits.to_dict("list")
    assert n.gas.valves_t.state.v.tolist() == ["open", "closed", "free"]


def test_a_bus_and_a_carrier_can_become_a_node_and_a_fluid():
    n = pypsa.Network()
    n.add("Carrier", "H2", color="pink")
    n.add("Bus", "port", carrier="H2", x=4.0)
    n.gas.add("Node", "port", pressure_max=80)
    assert n.gas.nodes.loc["port", ["carrier", "x", "pressure_max"]].tolist() == ["H2", 4.0, 80]
    assert n.gas.fluids.heating_value["H2"] == 120
    assert n.carriers.color["H2"] == "pink"


def test_edits_of_the_tables_reach_the_network():
    n = line([1000, 2000])
    size = n.links.p_nom["trunk"]
    n.gas.pipes.diameter *= 2
    assert n.links.p_nom["trunk"] == pytest.approx(size * 2**2.5)
    n.gas.nodes.loc["city", "pressure_min"] = 80
    n.gas.nodes_t.pressure_max["field"] = [65, 66]
    assert n.copy().gas.nodes.pressure_min["city"] == 80
    assert n.buses_t.pressure_max.field.tolist() == [65, 66]
    with pytest.raises(GasError, match="'city'.*80 bar"):
        n.gas.optimize()


def test_a_refused_change_is_undone():
    n = line([1000, 2000])
    before = tables(n)
    with pytest.raises(GasError, match="pressure_set"):
        n.gas.set("Node", "city", pressure_set=[50, 99])
    assert tables(n) == before


def test_removing_takes_the_helpers_along_and_spares_what_is_in_use():
    n = line(1000)
    n.gas.add("Compressor", "c", **ENDS, state="free")
    with pytest.raises(GasError, match="still used by.*'well'"):
        n.gas.remove("Node", "field")
    n.gas.remove("Pipe", "trunk")
    n.gas.remove("Compressor", "c")
    assert n.links.empty and n.stores.empty


def test_a_pipe_cannot_rise_more_than_its_length():
    n, pipe = pypsa.Network(), {"bus0": "pass", "bus1": "valley", "diameter": 0.5, "friction": 0.01}
    n.gas.add("Node", ["valley", "pass"], height=[0, 900])
    with pytest.raises(GasError, match="'climb': length is 0.3 km.* differ by 900 m"):
        n.gas.add("Pipe", "climb", length=0.3, **pipe)
    n.gas.add("Pipe", "climb", length=0.9, **pipe)
    with pytest.raises(GasError, match="differ by 1,000 m"):
        n.gas.set("Node", "pass", height=1000)

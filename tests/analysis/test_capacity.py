"""Entry and firm capacity, the band of linepack, and a start from measurements, in closed form."""

import math

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from networks import HEATING_VALUE, C, empty, tables, weymouth_constant

from pypsa_gas import GasError

LOW, HIGH, LENGTH = 30, 70, 75
SIZES = {"length": LENGTH, "friction": 0.01}


def mw(diameter=0.5):
    """What a pipe carries between the two limits."""
    return HEATING_VALUE * weymouth_constant(LENGTH, diameter, 0.01) * math.sqrt(HIGH**2 - LOW**2)


def squares(load):
    """p0² − p1² of the pipe of half a metre."""
    return (np.asarray(load) / HEATING_VALUE / weymouth_constant(LENGTH, 0.5, 0.01)) ** 2


def one_pipe(loads):
    n = empty(len(loads))
    n.gas.add("Node", ["field", "city"], pressure_min=LOW, pressure_max=HIGH)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", diameter=0.5, **SIZES)
    n.add("Generator", "well", bus="field", p_nom=3e4, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=pd.Series(loads))
    return n


def two_pipes(loads):
    n = one_pipe(loads)
    n.gas.add("Pipe", "loop", bus0="field", bus1="city", diameter=0.4, **SIZES)
    return n


def test_an_entry_feeds_what_the_pipe_carries_and_displaces_the_rest():
    n = one_pipe([9000])
    n.add("Generator", "terminal", bus="city", p_nom=1e4, marginal_cost=10)
    n.gas.optimize(model="steady")
    before, table = tables(n), n.gas.headroom(["field", "city"], direction="entry", progress=False)
    assert table.headroom.to_numpy() == pytest.approx([mw(), 9000], rel=1e-5)
    assert table.limit.field.startswith("the pressure_max of Node 'field'")
    assert table.limit.city == "the demand for gas" and tables(n) == before


def test_firm_capacity_is_what_the_weaker_pipe_leaves():
    n = two_pipes([1000, 2000])
    n.gas.optimize(model="steady")
    firm = n.gas.headroom("city", 0, 2, outages=["trunk", "loop"])
    assert firm == pytest.approx(mw(0.4) - 2000, rel=1e-5) and firm.outage == "trunk"
    assert "the pressure_min of Node 'city'" in firm.limit


@pytest.mark.slow
def test_an_outage_that_sheds_leaves_nothing_there_and_the_rest_elsewhere():
    n = two_pipes([5000])
    n.gas.optimize(model="steady")
    table = n.gas.headroom(["city", "field"], outages=["trunk"], progress=False)
    assert table.headroom.city == 0 and table.outage.city == "trunk"
    assert table.headroom.field == pytest.approx(3e4 - 5000, rel=1e-5)
    assert table.limit.field == "the capacity of Generator 'well'"
    assert n.gas.headroom("city", outages=[("trunk", "loop")]) == 0
    assert n.gas.headroom("field", outages=True).outage == "well"


@pytest.mark.slow
def test_a_station_that_trips_leaves_what_its_bypass_passes():
    n = one_pipe([1000])
    n.gas.add("Node", "border", pressure_min=LOW, pressure_max=50)
    n.gas.add("Compressor", "k", bus0="border", bus1="field", fuel_fraction=0, ratio_max=2)
    n.generators.loc["well", "bus"] = "border"
    n.gas.optimize(model="steady")
    left = mw() * math.sqrt((50**2 - LOW**2) / (HIGH**2 - LOW**2)) - 1000
    assert n.gas.headroom("city", outages="k") == pytest.approx(left, rel=1e-5)


def send_out(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="well") <= 1500, name="send-out")


@pytest.mark.slow
def test_a_study_keeps_the_rules_of_the_solve_or_asks_for_them(tmp_path):
    n = one_pipe([1000])
    n.gas.optimize(model="steady", extra_functionality=send_out)
    assert n.gas.headroom("city") == pytest.approx(500, rel=1e-5)
    n.export_to_netcdf(tmp_path / "n.nc")
    opened = pypsa.Network(tmp_path / "n.nc")
    for study in (
        lambda: opened.gas.headroom("city"),
        opened.gas.contingencies,
        opened.gas.linepack_range,
    ):
        with pytest.raises(GasError, match="'send_out'.*extra_functionality"):
            study()
    assert opened.gas.headroom("city", extra_functionality=send_out) == pytest.approx(500, rel=1e-5)
    assert opened.gas.headroom("city", extra_functionality=None) == pytest.approx(
        mw() - 1000, rel=1e-5
    )
    n.gas.set("Pipe", "trunk", diameter=0.6)
    assert n.gas.headroom("city", model="steady") == pytest.approx(500, rel=1e-5)


def held(p0, p1):
    """The kg in the pipe, whose squared pressure falls in a straight line."""
    mean = 2 / 3 * (p0 + p1 - p0 * p1 / (p0 + p1))
    return math.pi * 0.5**2 / 4 * LENGTH * 1e3 * mean * 1e5 / C**2


@pytest.mark.parametrize("model", slow_except(["dynamic", "steady"], "dynamic"))
def test_the_band_lies_between_a_full_inlet_and_an_empty_outlet(model):
    loads = [1000, 3000, 4000, 1.02 * mw() if model == "dynamic" else 2000]
    n = one_pipe(loads)
    result, band = n.gas.optimize(model=model), n.gas.linepack_range()
    drop = np.where(np.array(loads) < mw(), squares(loads), np.nan)
    assert band["max"].to_numpy() == pytest.approx(
        held(HIGH, np.sqrt(HIGH**2 - drop)), rel=1e-3, nan_ok=True
    )
    assert band["min"].to_numpy() == pytest.approx(
        held(np.sqrt(LOW**2 + drop), LOW), rel=1e-3, nan_ok=True
    )
    assert band.scheduled.to_numpy() == pytest.approx(n.gas.pipes_t.linepack.trunk.to_numpy())
    span = np.ptp(band.scheduled) / 1000 * (model == "dynamic")
    assert result.linepack_span_t == pytest.approx(span, rel=1e-3, abs=1e-6)


def test_a_start_fits_what_was_measured():
    n = one_pipe([3000, 4000])
    result = n.gas.optimize(start={"city": 50, "field": np.nan})
    expected = [math.sqrt(50**2 + squares(3000)), 50]
    assert result.initial_state.node_pressure[0] == pytest.approx(expected, abs=2e-3)
    assert "at most 0.00 bar off" in result.message


@pytest.mark.slow
def test_measurements_that_disagree_share_their_error():
    n, city = one_pipe([3000, 4000]), np.linspace(45, 55, 100_001)
    field = np.sqrt(city**2 + squares(3000))
    best = ((city - 50) ** 2 + (field - 62) ** 2).argmin()
    n.generators.loc["well", ["p_nom", "p_set"]] = 0, 3000
    result = n.gas.simulate(start=pd.Series({"field": 62, "city": 50}))
    assert result.initial_state.node_pressure[0] == pytest.approx(
        [field[best], city[best]], abs=5e-3
    )


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"citty": 50}, "Did you mean 'city'"),
        ({}, "no pressure"),
        ({"city": 5e6}, "in bar"),
        ({"city": "high"}, "in bar"),
    ],
)
def test_bad_measurements_are_refused(start, words):
    with pytest.raises(GasError, match=words):
        one_pipe([3000]).gas.optimize(start=start)

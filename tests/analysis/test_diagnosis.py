"""Explain and headroom, each on a network built to have the fault."""

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import capacity, line, meshed, tables, weymouth_constant

from pypsa_gas import GasError

K = weymouth_constant(75, 0.5, 0.01)


@pytest.mark.slow
def test_an_infeasible_pressure_is_named_with_its_amount_and_time():
    n = line(np.zeros(1), shedding=False)
    n.set_snapshots(
        pd.date_range("2030-01-01 06:30", periods=14, freq="15min"), weightings_from_timedelta=True
    )
    peak = 50 * K * np.sqrt(70**2 - 26.8**2)
    n.loads_t.p_set["homes"] = [1000] * 2 + [peak] * 9 + [1000] * 3
    assert n.gas.optimize(model="steady").status == "infeasible"
    before = tables(n)
    why = n.gas.explain()
    assert "proven infeasible" in why.text
    assert "Node 'city' would need 3.2 bar below its minimum from 07:00 to 09:15" in why.text
    assert why.limits[["name", "limit"]].values.tolist() == [["field", "pressure_max"]]
    assert tables(n) == before


def test_a_lack_of_supply_is_named():
    n = line([1000, 2500], shedding=False)
    n.generators.loc["well", "p_nom"] = 2000
    why = n.gas.explain(model="steady")
    assert why.finding == "infeasible"
    assert why.conflicts[["limit", "first", "last"]].values.tolist() == [["supply", 1, 1]]
    assert why.conflicts.amount[0] == pytest.approx(500, rel=1e-4)
    assert why.limits.name[0] == "well"


@pytest.mark.slow
def test_not_converged_is_told_from_infeasible():
    n = line(1000, shedding=False)
    n.gas.set("Node", ["field", "city"], pressure_set=[60, 55])
    n.gas.optimize(model="steady")
    why = n.gas.explain()
    assert why.finding == "not_converged" and "does not prove" in why.text
    assert "explain" in n.gas.result.message and "explain" not in why.text
    assert set(why.conflicts.limit) == {"pressure_set"}


def behind_a_compressor(**compressor):
    n = line(4500)
    n.gas.set("Node", "field", pressure_max=90)
    n.gas.add("Node", "import", pressure_set=45)
    n.generators.loc["well", "bus"] = "import"
    n.gas.add("Compressor", "booster", bus0="import", bus1="field", **compressor)
    return n


def short_of_supply():
    n = line(3000)
    n.generators.loc["well", "p_nom"] = 2000
    return n


CAUSES = [
    (lambda: line(6000), ("field", "pressure_max")),
    (lambda: behind_a_compressor(ratio_max=1.2), ("booster", "ratio or pressure limit")),
    (lambda: behind_a_compressor(flow_max=50), ("booster", "flow limit")),
    (lambda: line(3000, flow_max=40), ("trunk", "flow limit")),
    (short_of_supply, ("well", "capacity")),
]


@pytest.mark.parametrize(("build", "cause"), slow_except(CAUSES, *CAUSES[:2]))
def test_the_cause_of_shedding_ranks_first(build, cause):
    n = build()
    n.gas.optimize(model="steady")
    why = n.gas.explain()
    assert why.finding == "shedding"
    top = why.limits[why.limits.saving > 0.999 * why.limits.saving[0]]
    assert cause in zip(top.name, top.limit, strict=True)


@pytest.mark.slow
def test_the_saving_is_what_easing_the_limit_saves():
    n = line([3000, 7500, 7500, 3000])
    cost = n.gas.optimize(segment_length=20, refine=False).objective
    saving = n.gas.explain().limits.set_index(["name", "limit"]).saving["city", "pressure_min"]
    n.gas.set("Node", "city", pressure_min=30 * 0.999)
    assert cost - n.gas.optimize(segment_length=20, refine=False).objective == pytest.approx(
        saving / 10, rel=0.02
    )


def test_nothing_is_blamed_when_all_is_served():
    assert line(1000).gas.explain().finding == "served"


@pytest.mark.slow
def test_steady_headroom_is_the_pipes_spare_capacity():
    n = line([1000, 3000, 2000])
    assert n.gas.headroom("city", 1, 2, model="steady") == pytest.approx(
        capacity() - 3000, rel=1e-5
    )


@pytest.mark.parametrize("seed", [0])
@pytest.mark.slow
def test_headroom_is_served_just_below_and_not_just_above(seed):
    n = meshed(seed, nodes=6, load=0.5)
    n.gas.optimize(start="steady")
    before = tables(n)
    room = n.gas.headroom("n3", 2, 2)
    assert tables(n) == before
    n.remove("Generator", n.generators.index[n.generators.carrier == "load shedding"])
    for factor, servable in ((0.995, True), (1.005, False)):
        n.add(
            "Load",
            "extra",
            bus="n3",
            p_set=factor * room * np.isin(n.snapshots, [2, 3]),
            overwrite=True,
        )
        assert n.gas.optimize(start="steady").solved == servable


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("citty", 0, 1), "Did you mean 'city'"),
        (("city", 9, 1), "start is 9"),
        (("city", 1, "90min"), "whole steps"),
    ],
)
def test_headroom_refuses_a_period_that_it_cannot_place(arguments, words):
    with pytest.raises(GasError, match=words):
        line([1000, 3000, 2000]).gas.headroom(*arguments)

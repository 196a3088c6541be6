"""Scenarios that do not know their future."""

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import empty, shed_at

from pypsa_gas import GasError, GasWarning

FORECAST, COLD = [2000.0] * 6, [2000.0] * 3 + [4200.0, 4200.0, 2000.0]


def with_scenarios(**loads):
    """A pipe whose linepack must cover what the well cannot, at a compressor's cost."""
    n = empty(6)
    n.gas.add("Node", ["border", "field", "city"], pressure_min=30, pressure_max=[40, 70, 70])
    n.gas.add("Compressor", "k", bus0="border", bus1="field", state="active", ratio_max=2)
    n.gas.add("Pipe", "trunk", bus0="field", bus1="city", length=75, diameter=0.5, friction=0.01)
    n.add("Generator", "well", bus="border", p_nom=3300, marginal_cost=20)
    n.add("Load", "homes", bus="city", p_set=pd.Series(FORECAST))
    shed_at(n, "city")
    n.set_scenarios(dict(zip(loads, [0.7, 0.3] if len(loads) == 2 else [1.0], strict=True)))
    for name, own in loads.items():
        n.loads_t.p_set[name, "homes"] = own
    return n


@pytest.mark.parametrize("start", slow_except(["cyclic", "steady"], "cyclic"))
def test_scenarios_have_one_state_and_one_dispatch_until_the_truth_is_known(start):
    n = with_scenarios(forecast=FORECAST, cold=COLD)
    knowing, result = n.gas.optimize(start=start), n.gas.optimize(start=start, shared_until=3)
    assert result.status == "optimal" and result.objective > knowing.objective * (1 + 1e-4)
    first = result.initial_state.pressure
    assert first[0] == pytest.approx(first[1], abs=1e-6)
    for table in (n.gas.nodes_t.pressure, n.generators_t.p):
        assert table.forecast[:3].to_numpy() == pytest.approx(table.cold[:3].to_numpy(), abs=1e-4)
    prices = n.buses_t.marginal_price
    assert prices.cold.border[:3].to_numpy() / 0.3 == pytest.approx(
        prices.forecast.border[:3].to_numpy() / 0.7
    )
    assert (result.state.pressure.mean(axis=1) > first.mean(axis=1) - 0.05).all()
    assert n.gas.verify().ok


@pytest.mark.slow
def test_one_scenario_or_two_alike_change_nothing():
    plain = (n := with_scenarios(cold=COLD)).gas.optimize()
    pressure = n.gas.nodes_t.pressure.copy()
    assert n.gas.optimize(shared_until=3).objective == plain.objective
    pd.testing.assert_frame_equal(n.gas.nodes_t.pressure, pressure)
    twice = with_scenarios(one=COLD, other=COLD).gas.optimize(shared_until=3)
    assert twice.objective == pytest.approx(plain.objective, rel=1e-4)


@pytest.mark.slow
def test_sharing_ends_where_the_inputs_part():
    n = with_scenarios(forecast=FORECAST, cold=COLD)
    with pytest.warns(GasWarning, match="from snapshot 3 on, in the p_set of 'homes'"):
        late = n.gas.optimize(shared_until=5)
    assert late.objective == pytest.approx(n.gas.optimize(shared_until=3).objective, rel=1e-9)
    assert np.ptp(n.generators_t.p.xs("well", axis=1, level=1).loc[4]) > 100


def test_an_unknown_snapshot_is_refused():
    with pytest.raises(GasError, match="shared_until is 9"):
        with_scenarios(forecast=FORECAST, cold=COLD).gas.optimize(shared_until=9)

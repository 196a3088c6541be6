"""Results of GasTranSim.jl and GasModels.jl, and what the length of a step hides."""

import numpy as np
import outside
import pytest
from marks import slow_except
from networks import capacity, line


@pytest.mark.parametrize(
    ("seconds", "km", "bar"),
    slow_except([(60, 2, 0.11), (300, 5, 0.36), (3600, 50, 3.0)], (300, 5, 0.36)),
)
def test_the_yamal_line_is_as_close_as_the_manual_says(data, seconds, km, bar):
    assert 0.9 * bar < outside.yamal_error(data, seconds, km) < bar


@pytest.mark.slow
def test_a_fast_transient_follows_gastransim(data):
    at_the_jumps, otherwise = outside.fast_errors(data)
    assert at_the_jumps < 2.6 and otherwise < 0.4


@pytest.mark.slow
def test_the_optimal_flows_of_gasmodels(data):
    found = outside.cost_less_worth(data / "matgas" / "case-6-no-power-limits.m")
    assert found == pytest.approx(-253.683, abs=1e-3)
    # There, compression weighs so much that both ratios are 1, and the rest counts at 95 %.
    found = outside.cost_less_worth(data / "matgas" / "case-6.m", ratio_max=1)
    # Its ratios end a few billionths below 1, which earns it a little more.
    assert 0.95 * found == pytest.approx(-167.190, abs=4e-3)


@pytest.mark.slow
def test_the_load_shedding_of_gasmodels(data):
    assert outside.delivered(data / "matgas" / "gaslib-40-E-ls.m") == pytest.approx(
        420.91, abs=0.01
    )


def test_verify_says_when_shorter_steps_change_its_verdict():
    n = line(capacity() * np.array([0.7, 0.7, 0.9, 0.7, 0.7, 0.7]), shedding=False)
    n.gas.set("Node", "field", pressure_set=70)
    n.gas.simulate(segment_length=5)
    lowest = n.gas.nodes_t.pressure.city.min()
    for margin, changes in ((0.1, True), (8.0, False)):
        n.gas.set("Node", "city", pressure_min=lowest - margin)
        n.gas.simulate(segment_length=5)
        verdict = n.gas.verify()
        assert verdict.ok and n.gas.verify(step="5min").ok != changes
        assert ("step='5min', it does not hold. Node 'city'" in str(verdict)) == changes

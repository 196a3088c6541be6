"""Results of GasTranSim.jl and GasModels.jl."""

import outside
import pytest
from marks import slow_except


@pytest.mark.parametrize(
    ("seconds", "bar"),
    slow_except([(60, 0.02), (360, 0.09), (1440, 0.94), (3600, 2.01)], (360, 0.09)),
)
def test_the_yamal_line_is_as_close_as_the_manual_says(data, seconds, bar):
    assert 0.9 * bar < outside.yamal_error(data, seconds) < bar


@pytest.mark.slow
def test_a_fast_transient_follows_gastransim(data):
    at_the_jumps, otherwise = outside.fast_errors(data)
    assert at_the_jumps < 0.43 and otherwise < 0.33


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

"""The plain equations on the paper's cases, against a separate implementation and the paper."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from marks import slow_except
from networks import built_once

import pypsa_gas

pytestmark = pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")

ROWS = [*((k, "slp") for k in range(27)), *((k, "nlp") for k in (0, 2, 8, 17, 22))]


@pytest.fixture(scope="module")
def read(data):
    return built_once(
        lambda case, minutes: pypsa_gas.read_case(data / "cases" / case, step=f"{minutes}min")
    )


@pytest.fixture(scope="module")
def warm(read):
    return read("case_a", 15).gas.optimize(segment_length=math.inf, start="warmup", refine=False)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "method"), slow_except(ROWS, (10, "slp"), (0, "nlp")))
def test_reference_row(data, read, warm, row, method):
    wanted = pd.read_csv(Path(__file__).parents[2] / "benchmarks/reference/pipes.csv").iloc[row]
    result = read(wanted.case, wanted.step_min).gas.optimize(
        method=method,
        model=wanted.model,
        segment_length=wanted.segment_km,
        # The reference warms up at 15 minutes, whatever the step of the main run.
        start=warm.initial_state if wanted.start == "warmup" else wanted.start,
        refine=False,
    )
    assert result.status == "optimal" and result.friction_error_max < 1e-6
    assert result.segments == wanted.segments
    assert result.objective == pytest.approx(wanted.exact_cost, rel=5e-4)
    assert result.power_shed_mwh == pytest.approx(wanted.power_shed_mwh, abs=0.02)
    assert result.lower_bound <= result.objective
    if not np.isnan(wanted.pelp_cost):
        assert result.lower_bound == pytest.approx(wanted.pelp_cost, rel=1e-5)


def test_the_warm_up_ends_in_the_published_state(warm):
    np.testing.assert_allclose(warm.initial_state.flow[0], [56.210, 9.094, 54.142], atol=5e-3)
    np.testing.assert_allclose(warm.initial_state.pressure[0], [52.461, 45.439, 42.553], atol=5e-3)


def test_pelp_has_the_published_gap_and_error(read, warm):
    n = read("case_a", 15)
    with pytest.warns(pypsa_gas.GasWarning, match="flexibility"):
        pelp = n.gas.optimize(
            method="pelp", segment_length=math.inf, start=warm.initial_state, refine=False
        )
    assert 100 * (pelp.objective / warm.objective - 1) == pytest.approx(-0.94, abs=0.005)
    assert 100 * pelp.friction_error_max == pytest.approx(32.09, abs=0.005)
    assert pelp.friction_error_by_pipe.max() == pelp.friction_error_max
    np.testing.assert_allclose(pelp.friction_error_by_pipe, n.gas.pipes_t.friction_error.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "overestimator", "published"),
    [
        ("milp", True, -0.82),
        ("milp", False, -0.93),
        ("misocp", True, -0.73),
        ("misocp", False, -0.85),
    ],
)
def test_table_two(read, warm, method, overestimator, published):
    # A wide gap stops the search at its first incumbent, which already has the published cost.
    options = {"method": method, "overestimator": overestimator, "mip_gap": 0.02}
    result = read("case_a", 15).gas.optimize(
        segment_length=math.inf, start=warm.initial_state, **options, refine=False
    )
    assert round(100 * (result.objective / warm.objective - 1), 2) == published
    assert result.lower_bound < result.objective


def test_slp_as_published_reaches_the_same_cost(read, warm):
    result = read("case_a", 15).gas.optimize(
        segment_length=math.inf, start=warm.initial_state, published=True, refine=False
    )
    assert result.friction_error_max < 1e-6
    assert result.objective == pytest.approx(warm.objective, rel=1e-5)


@pytest.fixture(scope="module")
def prices(read):
    n = read("case_a", 60)
    n.gas.optimize(segment_length=math.inf, refine=False)
    return n.buses_t.marginal_price


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bus", "hour"),
    slow_except(
        [("gas 4", 8), ("gas 2", 3), ("gas 1", 20), ("bus 3", 9), ("bus 1", 15)], ("gas 4", 8)
    ),
)
def test_prices_are_the_finite_differences_of_the_exact_cost(read, prices, bus, hour):
    n = read("case_a", 60)
    n.add("Load", "probe", bus=bus, p_set=pd.Series(0.0, n.snapshots))
    costs = {}
    for change in (1.0, -1.0):
        n.loads_t.p_set.loc[n.snapshots[hour], "probe"] = change
        costs[change] = n.gas.optimize(segment_length=math.inf, refine=False).objective
    assert prices[bus].iloc[hour] == pytest.approx((costs[1] - costs[-1]) / 2, rel=0.01)


@pytest.mark.slow
def test_the_value_of_linepack_is_the_finite_difference_of_gas_put_into_a_pipe(read):
    n, costs = read("case_a", 60), []
    for megawatts in (1.0, -1.0):

        def inject_at_the_middle(n, snapshots, megawatts=megawatts):
            half = np.zeros(n.model.constraints["gas_mass"].shape)
            half[8, 0, 0] = megawatts / 2 / 50
            mass = n.model.constraints["gas_mass"]
            mass.update(rhs=mass.rhs - half)

        # The pipe has two segments, so its middle point gets a half and each end a quarter.
        n.add("Load", ["u", "v"], bus=["gas 1", "gas 2"], overwrite=True)
        for load in ("u", "v"):
            n.loads_t.p_set[load] = -megawatts / 4 * (np.arange(24) == 8)
        costs.append(
            n.gas.optimize(extra_functionality=inject_at_the_middle, refine=False).objective
        )
    value = n.gas.pipes_t.linepack_value["pipe 1"].iloc[8]
    assert value == pytest.approx((costs[1] - costs[0]) / 2, rel=0.01)

"""Among schedules of one cost, the same one is returned, and small flows split by friction."""

import numpy as np
import pytest
from marks import slow_except
from networks import HEATING_VALUE, empty, line, meshed, weymouth_constant

SOLVERS = {"piqp": {}, "highs": {"solver_name": "highs"}, "nlp": {"method": "nlp"}}


def boosted(demand):
    """The line behind a compressor that costs nothing to run."""
    n = line(demand)
    n.gas.add("Node", "border", pressure_set=50)
    n.gas.add("Compressor", "booster", bus0="border", bus1="field", ratio_max=1.4)
    n.c.generators.static.loc["well", "bus"] = "border"
    return n


@pytest.mark.parametrize("refine", [True, False])
def test_constant_demand_gives_steady_flow_at_the_highest_pressure(refine):
    n = line([1000] * 12)
    assert n.gas.optimize(refine=refine).linepack_swing_t < 0.01
    assert n.generators_t.p.well.to_numpy() == pytest.approx(1000, abs=0.1)
    assert n.gas.nodes_t.pressure.field.to_numpy() == pytest.approx(70, abs=1e-2)


@pytest.mark.parametrize("megawatts", [1000, 3500])
def test_a_compressor_lifts_no_more_than_it_must(megawatts):
    n = boosted([megawatts] * 3)
    assert n.gas.optimize().status == "optimal"
    needed = np.hypot(30, megawatts / HEATING_VALUE / weymouth_constant(75, 0.5, 0.01))
    ratio = n.gas.compressors_t.ratio.booster.to_numpy()
    assert ratio == pytest.approx(max(needed / 50, 1), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [lambda: boosted([1000, 2500, 4000, 1500]), lambda: meshed(2, nodes=5, load=0.5)],
    ids=["line", "mesh"],
)
def test_every_solver_gives_the_same_schedule(build):
    found = []
    for options in SOLVERS.values():
        assert (n := build()).gas.optimize(**options).status == "optimal"
        found.append((n.gas.nodes_t.pressure, n.generators_t.p, n.buses_t.marginal_price))
    for pressure, power, price in found[1:]:
        np.testing.assert_allclose(pressure, found[0][0], atol=0.1)
        np.testing.assert_allclose(power, found[0][1], atol=0.005 * power.max(axis=None))
        np.testing.assert_allclose(price, found[0][2], rtol=1e-3)


@pytest.mark.parametrize("share", slow_except([10, 1, 0.01], 1))
def test_a_lightly_loaded_loop_splits_its_flow_by_friction(share):
    """Both ways are 10 km of the same pipe, so the limit on one holds the other back too."""
    n = empty()
    n.gas.add("Node", ["a", "b", "c"], pressure_min=30, pressure_max=70)
    ends = {"bus0": ["a", "a", "c"], "bus1": ["b", "c", "b"], "length": [10, 5, 5]}
    most = [0.05 * share, 1e3, 1e3]
    n.gas.add("Pipe", ["ab", "ac", "cb"], diameter=1, friction=0.01, flow_max=most, **ends)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=1e4, marginal_cost=[20, 100])
    n.add("Load", "town", bus="b", p_set=10 * share)
    result = n.gas.optimize()
    assert result.status == "optimal" and result.objective == pytest.approx(600 * share, rel=1e-4)

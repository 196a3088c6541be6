"""Properties that hold on any network, on seeded random meshes."""

import math

import equipped
import numpy as np
import pytest
import random_networks
from marks import slow_except
from networks import HEATING_VALUE, C, meshed

from pypsa_gas.optimization.methods import exact

LOADS = [1, 2, 0.3, 5, 1e-3, 1e-5, 0]
MODELS = ["dynamic", "steady", "quasi-dynamic"]


@pytest.mark.parametrize("seed", slow_except(range(6), 0, 4))
def test_mass_is_conserved_and_the_bound_is_below_the_exact_cost(seed):
    n = meshed(seed, nodes=[5, 8, 14][seed % 3], load=LOADS[seed % 7], heights=seed % 4 == 0)
    model = MODELS[seed // 2 % 3]
    result = n.gas.optimize(
        model=model, segment_length=40, start=["cyclic", "steady"][seed % 2], refine=False
    )
    assert result.status == "optimal"
    assert result.lower_bound <= result.objective

    # Balance and momentum again, in SI units and from the tables alone.
    pipes, out = n.gas.pipes, n.gas.pipes_t
    injected = n.generators_t.p.T.groupby(n.generators.bus).sum()
    for flow, bus in (
        (-n.loads_t.p, n.loads.bus),
        (-out.mass_in * HEATING_VALUE, pipes.bus0),
        (out.mass_out * HEATING_VALUE, pipes.bus1),
        *((-n.links_t[f"p{k}"][["booster", "plant"]], n.links[f"bus{k}"]) for k in range(3)),
    ):
        injected = injected.add(flow.T.groupby(bus).sum(), fill_value=0)
    np.testing.assert_allclose(injected, 0, atol=1e-3)
    if model != "steady":
        np.testing.assert_allclose(
            out.linepack.diff()[1:], 3600 * (out.mass_in - out.mass_out)[1:], atol=0.1
        )

    scaled = result.dataset
    of = pipes.loc[scaled["pipe"].values]
    area, dx = np.pi * of.diameter.values**2 / 4, scaled.length_km.values * 1000
    m, p = scaled.mass_flow.values, scaled.pressure.values * 1e5
    height = n.gas.nodes.height
    slope = (height[of.bus1].values - height[of.bus0].values) / (of.length.values * 1000)
    momentum = (
        (model == "dynamic") * (m - np.roll(m, 1, axis=0)) / 3600
        + area * (scaled.pressure_to - scaled.pressure_from).values * 1e5 / dx
        + of.friction.values * C**2 / (2 * of.diameter.values * area) * m * abs(m) / p
        + area * 9.80665 * slope * p / C**2
    )
    assert abs(momentum * dx / area)[1:].max() < 1.0  # Pa


@pytest.mark.slow
@pytest.mark.parametrize("seed", slow_except([2, 7, 9], 7))
def test_slp_agrees_with_the_interior_point_solver(seed):
    n = meshed(seed, nodes=7, load=2)
    slp, nlp = (
        n.gas.optimize(method=method, segment_length=math.inf, refine=False)
        for method in ("slp", "nlp")
    )
    assert slp.optimality_gap > 1e-3
    assert slp.objective == pytest.approx(nlp.objective, rel=1e-5)


# In these, a loop with a compressor or a regulator forces a pipe to rest, or demand is tiny.
AT_REST = [3, 6, 8, 12, 34, 39, 57, 69, 80, 104, 111, 692]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("seed", slow_except(AT_REST, 3, 34))
def test_networks_with_stations_in_loops_pass_an_outside_check(seed):
    n, options, _ = random_networks.make(seed)
    result = n.gas.optimize(**options, refine=False)
    momentum, mass = random_networks.residuals(n, options)
    assert result.status == "optimal" and result.lower_bound <= result.objective
    assert momentum < 1e-4 and mass < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("seed", [664, 851])
def test_nearly_idle_loops_end_optimal_and_pass_both_checks(seed):
    """Their gas is ideal and their flow as good as steady, so the plain equations are right too."""
    n, options, _ = random_networks.make(seed)
    result = n.gas.optimize(**options)
    assert result.status == "optimal" and n.gas.verify().ok
    plain = n.gas.optimize(**options, refine=False)
    assert plain.status == "optimal" and plain.objective == pytest.approx(result.objective, 1e-4)
    momentum, mass = random_networks.residuals(n, options)
    assert momentum < 1e-4 and mass < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
@pytest.mark.parametrize("seed", [409, 528, 556])
def test_free_switches_reach_the_bound_where_demand_is_tiny(seed):
    n, options, _ = random_networks.make(seed)
    result = n.gas.optimize(**options)
    assert result.status == "optimal" and result.optimality_gap < 1e-4


@pytest.mark.slow
def test_a_well_that_a_regulator_locks_out_supplies_nothing():
    """The regulator's inlet is a dead end behind the cheap well's pipe, which so cannot flow."""
    n, options, _ = random_networks.make(270)
    result = n.gas.optimize(**options)
    demand = n.loads_t.p.sum(axis=1) @ n.snapshot_weightings.objective
    assert result.status == "optimal" and "'Pipe0', 'Pipe3', so the flow" in result.message
    assert result.objective == pytest.approx(35 * demand, rel=1e-5)


@pytest.mark.slow
def test_holding_pipes_at_rest_gives_up_no_real_flow():
    n, options, _ = random_networks.make(621)
    other = n.copy().gas.optimize(method="nlp", **options, refine=False)
    assert other.solved and other.friction_error_max < 1e-8
    assert n.gas.optimize(**options, refine=False).objective == pytest.approx(
        other.objective, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
def test_an_equipped_network_with_free_switches_reaches_the_bound_and_its_prices():
    """The demand is tiny, so the cheapest well serves all that gas can reach."""
    n, options, _ = random_networks.make(34)
    equipped.equip(n, 34)
    result = n.gas.optimize(**options)
    assert result.status == "optimal" and result.optimality_gap < 1e-4  # mip_gap
    served = n.loads.bus[n.generators_t.p["shed " + n.loads.index].to_numpy()[0] < 1e-9]
    assert len(served) and n.buses_t.marginal_price[served].to_numpy() == pytest.approx(
        20, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.01])
def test_with_less_demand_the_lock_out_is_found_too(share):
    n, options, _ = random_networks.make(270)
    n.loads_t.p_set *= share
    result = n.gas.optimize(**options)
    demand = n.loads_t.p.sum(axis=1) @ n.snapshot_weightings.objective
    assert result.status == "optimal" and result.objective == pytest.approx(35 * demand, rel=1e-5)


@pytest.mark.slow
def test_the_interior_point_solver_finds_the_lock_out_too():
    """At first it stalls 2.5 % too cheap, with gas in the pipe that is locked out."""
    n, options, _ = random_networks.make(270)
    result = n.gas.optimize(method="nlp", **options)
    demand = n.loads_t.p.sum(axis=1) @ n.snapshot_weightings.objective
    assert result.status == "optimal" and result.objective == pytest.approx(35 * demand, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pypsa_gas.GasWarning")
def test_the_interior_point_solver_takes_over_where_slp_stalls(monkeypatch):
    n, options, _ = random_networks.make(39)
    assert n.gas.optimize(max_iterations=20, **options, refine=False).status != "optimal"
    found, solve = [], exact.interior_point
    monkeypatch.setattr(exact, "interior_point", lambda *a: found.append(solve(*a)) or found[-1])
    assert n.gas.optimize(**options, refine=False).status == "optimal"
    assert [solution.status for solution, _ in found] == ["optimal"]


@pytest.mark.slow
def test_slp_goes_on_where_the_interior_point_solver_fails_too(monkeypatch):
    """Which networks come this far depends on the processor's rounding, so both limits are cut."""
    n = meshed(7, nodes=7, load=2)
    expected = n.gas.optimize(segment_length=math.inf, refine=False).objective
    monkeypatch.setattr(exact, "STALLED_AFTER", 1)
    monkeypatch.setattr(exact, "MAX_NLP_ITERATIONS", 1)
    result = n.gas.optimize(segment_length=math.inf, refine=False)
    assert result.status == "optimal" and result.solver not in ("pounce", "ipopt")
    assert result.objective == pytest.approx(expected, rel=1e-4)

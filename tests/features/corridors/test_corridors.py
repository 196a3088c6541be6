"""Corridors against closed forms and finite differences, and inside PyPSA's features."""

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from marks import slow_except
from networks import HEATING_VALUE, C, capacity, corridor, tables, weymouth_constant
from scipy.optimize import minimize_scalar

import pypsa_gas
from pypsa_gas import GasError
from pypsa_gas.components.stored.record import keeping_result
from pypsa_gas.features.corridors.cone import Cone

PEAK = [6000, 6000, 11000, 11000, 7000, 5000]
SECTION_CAPACITY = capacity(150, 0.9, 0.01, high=80, low=30)


def shaft_power(megawatts, high=80, km=150):
    """Of one station that restores Weymouth's loss below `high` bar."""
    flow = megawatts / HEATING_VALUE
    low = np.sqrt(high**2 - (flow / weymouth_constant(km, 0.9, 0.01)) ** 2)
    exponent = 0.3 / 1.3
    return flow * C**2 * ((high / low) ** exponent - 1) / exponent / 0.8 / 1e6


def peaked(**attrs):
    """The well cannot meet the peak, so the linepack must."""
    n = corridor(PEAK, **attrs)
    n.generators.loc["well", "p_nom"] = 8000
    return n


@pytest.fixture(scope="module")
def solved():
    n = peaked()
    return n, n.gas.optimize()


def gas_lost(n, linepack_before):
    t, seconds = n.gas.corridors_t, 3600 * n.snapshot_weightings.stores.to_numpy()
    change = np.diff(t.linepack.trunk, prepend=linepack_before)
    return np.abs(change - (t.mass_in - t.mass_out).trunk * seconds).max() / t.linepack.trunk.max()


@pytest.mark.parametrize("backwards", slow_except([False, True], True))
def test_capacity_is_weymouths_and_power_is_the_closed_form(backwards):
    n = corridor([1e5, 9000, 2000], backwards, rating=1e5, p_nom=2.5e5)
    result = n.gas.optimize(model="steady", ray_gap=1e-7)
    t, sign = n.gas.corridors_t, -1 if backwards else 1
    carried = np.array([2.5 * SECTION_CAPACITY, 9000, 2000])
    assert result.status == "optimal"
    assert sign * n.links_t.p0.trunk.to_numpy() == pytest.approx(carried, rel=1e-6)
    assert t.pressure_high.trunk[0] == pytest.approx(80, abs=0.01)
    assert t.pressure_low.trunk[0] == pytest.approx(30, abs=1e-3)
    at_its_pressure = 2 * 2.5 * shaft_power(carried / 2.5, t.pressure_high.trunk.to_numpy())
    assert t.shaft_power.trunk.to_numpy() == pytest.approx(at_its_pressure, rel=1e-5)
    needed = 2 * 2.5 * shaft_power(carried / 2.5)
    assert t.fuel.trunk.to_numpy() == pytest.approx(needed / 0.95, rel=0.005, abs=0.01)
    assert n.generators_t.p.power.to_numpy() == pytest.approx(t.fuel.trunk.to_numpy(), abs=1e-6)
    assert n.gas.corridors.parallel_opt.trunk == 2.5
    assert n.gas.nodes_t.pressure.empty


def test_a_corridor_with_room_runs_at_its_highest_pressure():
    n = corridor(9000, rating=1e5, p_nom=2.5e5)
    n.gas.optimize(model="steady", ray_gap=1e-7)
    assert n.gas.corridors_t.pressure_high.trunk[0] == pytest.approx(80, abs=0.01)


def test_a_turbine_burns_gas_at_bus0():
    n = corridor(9000, fuel_bus="")
    n.gas.optimize()
    assert n.generators_t.p.well[0] - 9000 == pytest.approx(2 * shaft_power(9000) / 0.35, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rays", slow_except([5, 9, None], None))
def test_investment_trades_pipes_against_power_and_the_bound_holds(rays):
    def cost(pipes):
        return (
            0.1 * 11250 * pipes + 100 / 0.95 * 2 * pipes * shaft_power(20000 / pipes) + 20 * 20000
        )

    best = minimize_scalar(cost, bounds=(2, 20), method="bounded")
    n = corridor(20000, p_nom_extendable=True, capital_cost=0.1)
    result = n.gas.optimize(**{"rays": rays} if rays else {"ray_gap": 1e-6})
    assert result.lower_bound <= best.fun <= result.objective
    if rays is None:
        assert result.objective == pytest.approx(best.fun, rel=1e-6)
        assert n.gas.corridors.parallel_opt.trunk == pytest.approx(best.x, rel=0.01)
    n.optimize(extra_functionality=pypsa_gas.extra_functionality(rays=rays), log_to_console=False)
    assert n.gas.result.objective == pytest.approx(result.objective, rel=1e-7 if rays else 1e-5)
    assert n.gas.result.lower_bound <= best.fun
    assert rays or n.gas.result.optimality_gap < 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_the_lowered_rays_pass_below_the_cone(seed):
    rng = np.random.default_rng(seed)
    low, one = rng.uniform(1, 60, 1), np.ones(1)
    cone = Cone(
        10 ** rng.uniform(-4, 1, 1), C * one, 1.3 * one, 0.8 * one, low, low + 30, 200 * one
    )
    few = cone.rays(7)
    near = rng.uniform(0, 1, (2, 2, 1, 1)) * [[[[few.ratio.max()]]], [[[few.flow.max()]]]]
    rays = cone.moved(*near, rng.uniform(0.01, 0.5))
    for name, over in (("power", "ratio"), ("rise", "flow"), ("fall", "flow")):
        at = np.linspace(0, getattr(few, over).max(), 5001)
        above, below = (
            np.interp(at, getattr(x, over)[0, 0], getattr(x, name)[0, 0])
            for x in (rays, cone.lowered(rays))
        )
        true = getattr(cone, name)(at[:, None])[:, 0]
        assert (below <= true + 1e-12).all() and (true <= above + 1e-12).all()


def test_linepack_is_that_of_the_true_mean_pressure():
    n = corridor([SECTION_CAPACITY], rating=1e5)
    n.gas.optimize(model="steady")
    along = np.sqrt(80**2 - (80**2 - 30**2) * (np.arange(10_000) + 0.5) / 10_000)
    held = np.pi * 0.9**2 / 4 * 300e3 * along.mean() * 1e5 / C**2
    assert n.gas.corridors_t.linepack.trunk[0] == pytest.approx(held, rel=1e-5)


def test_linepack_covers_the_peak_and_no_gas_is_lost(solved):
    n, result = solved
    t = n.gas.corridors_t
    assert result.gas_shed_t < 1e-3 and 0 <= result.optimality_gap < 1e-3
    assert gas_lost(n, t.linepack.trunk.iloc[-1]) < 1e-7
    assert t.pressure_low.trunk.min() > 30 and t.pressure_high.trunk.max() < 80 + 1e-5
    volume = np.pi * 0.9**2 / 4 * 150e3
    mean = result.dataset.section_pressure.sum("section").to_numpy()
    assert t.linepack.trunk.to_numpy() == pytest.approx(volume * mean * 1e5 / C**2)
    assert result.corridors == 1 and "ideal stations" in repr(result)
    assert peaked().gas.optimize(model="steady").gas_shed_t == pytest.approx(6000 * 3.6 / 50)


def congested(more=0, **attrs):
    """Solved closely enough for finite differences, with `more` MW of demand."""
    demand = np.add([9000, 9000, 22000, 21000], more)
    n = corridor(demand, rating=25000, **{"pressure_rate_max": 9} | attrs)
    n.generators.loc["well", "p_nom"] = 16000
    return n, n.gas.optimize(ray_gap=1e-7).objective


@pytest.fixture(scope="module")
def priced():
    return congested()


@pytest.mark.slow
@pytest.mark.parametrize("step", slow_except([0, 2], 0))
def test_prices_are_finite_differences(priced, step):
    (n, base), (_, cost) = priced, congested(more=20 * (np.arange(4) == step))
    assert (cost - base) / 20 == pytest.approx(n.buses_t.marginal_price.city[step], rel=3e-3)
    value = n.gas.corridors_t.linepack_value.trunk
    assert (value > n.buses_t.marginal_price.field - 0.01).all() and value.max() <= 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value", "eased"), [("pressure_max", 80, 0.05), ("pressure_rate_max", 9, 0.01)]
)
def test_the_duals_of_limits_are_finite_differences(priced, limit, value, eased):
    (n, base), (_, cost) = priced, congested(**{limit: value + eased})
    dual = n.gas.corridors_t[f"mu_{limit}"].trunk.sum()
    assert (base - cost) / eased == pytest.approx(dual, rel=0.02, abs=1)


def test_pressure_swings_no_faster_than_allowed():
    n = peaked(pressure_rate_max=0.5)
    result = n.gas.optimize()
    assert abs(result.dataset.section_pressure.diff("snapshot")).max() == pytest.approx(0.5)
    per_hour = np.pi * 0.9**2 / 4 * 300e3 * 0.5e5 / C**2 / 1000
    assert result.gas_shed_t == pytest.approx(6000 * 3.6 / 50 - 2 * per_hour, rel=1e-5)
    assert n.gas.explain().limits.iloc[0].tolist()[:3] == ["Corridor", "trunk", "pressure_rate_max"]


def test_an_outage_shuts_both_ends_and_keeps_the_gas():
    up = [1, 0, 0, 1]
    n = corridor([5000] * 4, p_max_pu=up, p_min_pu=-np.array(up))
    assert n.gas.optimize().gas_shed_t == pytest.approx(2 * 5000 * 3.6 / 50)
    t = n.gas.corridors_t
    assert np.abs([t.mass_in.trunk[1:3], t.mass_out.trunk[1:3]]).max() < 1e-5


@pytest.mark.slow
def test_modular_sizes_are_whole_pipes():
    n = corridor(15000, p_nom_extendable=True, p_nom_mod=11250, capital_cost=5)
    result = n.gas.optimize()
    assert n.gas.corridors.parallel_opt.trunk == pytest.approx(2)
    expected = 20 * 15000 + 5 * 22500 + 100 / 0.95 * 4 * shaft_power(7500)
    n.optimize(extra_functionality=pypsa_gas.extra_functionality(), log_to_console=False)
    for found in (result, n.gas.result):
        assert found.lower_bound <= expected <= found.objective <= found.lower_bound * 1.001


@pytest.mark.slow
@pytest.mark.parametrize("extendable", slow_except([False, True], True))
def test_the_hooks_duals_alone_give_a_bound(extendable, monkeypatch):
    monkeypatch.setattr("pypsa_gas.features.corridors.rays.QUICK_TO_ENCLOSE", 0)
    n = peaked(p_nom_extendable=extendable, capital_cost=3)
    best = n.gas.optimize(ray_gap=1e-6)
    n.optimize(extra_functionality=pypsa_gas.extra_functionality(rays=17), log_to_console=False)
    hooked = n.gas.result
    assert 0.98 * best.objective < hooked.lower_bound <= best.lower_bound < hooked.objective


def test_an_unbuilt_corridor_has_no_pressure():
    n = corridor([100, 200], p_nom_extendable=True, capital_cost=1e4)
    n.gas.optimize()
    assert n.gas.corridors_t.pressure_high.trunk.isna().all()
    assert n.gas.corridors.parallel_opt.trunk < 1e-6 and n.gas.verify().ok


@pytest.mark.slow
def test_wasted_power_is_named_and_the_bound_allows_for_it():
    n = corridor([3000, 3000])
    n.generators.loc["power", "marginal_cost"] = -10
    result = n.gas.optimize()
    t = n.gas.corridors_t
    assert (t.fuel.trunk > 10 * t.shaft_power.trunk).all() and "drew" in result.message
    assert 0 <= result.optimality_gap < 1e-3


@pytest.mark.parametrize("start", slow_except(["steady", "warmup", "state"], "state"))
def test_every_start_ends_with_the_gas_that_it_began_with(start, solved):
    n = peaked()
    result = n.gas.optimize(start=solved[1].state if start == "state" else start)
    per_bar = np.pi * 0.9**2 / 4 * 150e3 * 1e5 / C**2
    assert gas_lost(n, per_bar * result.initial_state.section_pressure.sum()) < 1e-7
    assert (result.state.section_pressure >= result.initial_state.section_pressure - 1e-5).all()


@pytest.mark.slow
def test_the_rolling_horizon_loses_no_gas_at_the_seams():
    n = peaked()
    result = n.gas.optimize_with_rolling_horizon(4, 2, start="steady")
    assert result.status == "optimal" and result.corridors == 1
    assert gas_lost(n, n.gas.corridors_t.linepack.trunk[0]) < 1e-7
    assert n.gas.verify().ok


@pytest.mark.slow
def test_periods_follow_the_build_year():
    n = corridor([5000, 7000])
    n.set_investment_periods([2030, 2040])
    n.gas.set("Corridor", "trunk", build_year=2040, p_nom_extendable=True, p_nom=0, capital_cost=3)
    result = n.gas.optimize(multi_investment_periods=True)
    t = n.gas.corridors_t
    assert result.gas_shed_t == pytest.approx(12000 * 3.6 / 50)
    assert t.pressure_high.trunk[2030].isna().all() and t.pressure_high.trunk[2040].notna().all()
    assert n.links.p_nom_opt.trunk == pytest.approx(7000)
    assert n.gas.verify().ok


@pytest.mark.slow
def test_scenarios_share_one_size():
    n = corridor([5000, 7000], p_nom_extendable=True, capital_cost=3)
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads_t.p_set["cold", "homes"] += 2000
    result = n.gas.optimize()
    assert n.gas.corridors.parallel_opt.to_numpy() == pytest.approx(9000 / 11250)
    assert n.gas.corridors_t.mass_out["mild", "trunk"].to_numpy() == pytest.approx([100, 140])
    assert result.optimality_gap < 1e-3 and n.gas.verify().ok


def beside_a_pipe():
    n = corridor([3000, 4500])
    n.gas.set("Node", "city", pressure_min=30, pressure_max=70)
    n.gas.add("Node", "town", pressure_min=30, pressure_max=70)
    n.gas.add("Pipe", "spur", bus0="city", bus1="town", length=40, diameter=0.4, friction=0.01)
    n.add("Load", "town", bus="town", p_set=[900, 1500])
    return n


@pytest.mark.slow
def test_every_method_takes_corridors_beside_pipes():
    methods = ["slp", "nlp", "pelp", "milp", "misocp", "nqp", "pwl"]
    table = beside_a_pipe().gas.compare(methods, rays=9, refine=False).set_index("method")
    assert (table.status == "optimal").all(), table.message
    assert table.vs_exact.abs().max() < 1e-5
    n = beside_a_pipe()
    fine = n.gas.optimize(tighten=1, refine=False)
    assert (table.lower_bound.drop("pwl") <= fine.objective).all()
    assert fine.lower_bound <= fine.objective < table.objective.min()
    assert list(n.gas.nodes_t.pressure) == ["city", "town"]
    pressure = n.gas.nodes_t.pressure
    n.gas.simulate(refine=False)
    pd.testing.assert_frame_equal(n.gas.nodes_t.pressure, pressure, atol=1e-4)


def test_statistics_show_capacity_cost_and_linepack():
    n = corridor(PEAK, p_nom_extendable=True, capital_cost=3)
    result = n.gas.optimize()
    size, built = n.links.p_nom_opt.trunk, n.statistics.optimal_capacity(round=6)
    assert built["Link", "gas corridor"] == pytest.approx(size)
    assert n.statistics.capex().sum() + n.statistics.opex().sum() == pytest.approx(result.objective)
    full = np.pi * 0.9**2 / 4 * 300e3 * 80e5 / C**2 * 50 / 3600 * size / 11250
    assert n.statistics.optimal_capacity(storage=True)["Store", "gas linepack"] == pytest.approx(
        full
    )
    drawn = n.statistics.withdrawal(bus_carrier="AC")["Generator", "gas corridor drive"]
    assert drawn == pytest.approx(n.gas.corridors_t.fuel.trunk.sum(), rel=1e-5)


@pytest.mark.slow
def test_a_steady_flow_replays_exactly_and_a_breach_is_named():
    n = corridor([SECTION_CAPACITY] * 3, rating=1e5)
    n.gas.optimize()
    check = n.gas.verify()
    assert check.ok and check.pressure_violation_bar < 1e-3
    with keeping_result(n):
        n.links.loc["trunk", "pressure_min"] = 32
    check = n.gas.verify()
    assert check.pressure_violation_bar == pytest.approx(2, abs=0.01) and not check.ok
    assert set(check.violations.node) == {"trunk section 1 end", "trunk section 2 end"}


@pytest.mark.slow
def test_headroom_is_the_corridors_capacity():
    n = corridor([5000, 5000], rating=1e5)
    most = n.gas.headroom("city", 0, 2, model="steady")
    assert most == pytest.approx(SECTION_CAPACITY - 5000, rel=1e-5)


@pytest.mark.slow
def test_an_infeasible_corridor_is_proven_so_and_named():
    n = corridor(SECTION_CAPACITY * 1.05, rating=1e5)
    n.remove("Generator", "city shedding")
    assert n.gas.optimize().status == "infeasible"
    found = n.gas.explain()
    assert found.conflicts.amount[0] == pytest.approx(0.05 * SECTION_CAPACITY, rel=1e-3)
    assert found.limits.iloc[0].tolist()[:3] == ["Corridor", "trunk", "pressure_max"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["netcdf", "csv_folder"])
def test_files_keep_corridors_and_their_results(how, solved, tmp_path):
    n, result = solved
    path = tmp_path / ("saved.nc" if how == "netcdf" else "saved")
    getattr(n, f"export_to_{how}")(path)
    other = pypsa.Network(path)
    pd.testing.assert_frame_equal(
        other.gas.corridors, n.gas.corridors, check_dtype=False, check_index_type=False
    )
    assert other.gas.result.to_dict() == result.to_dict()
    assert other.gas.result.state.section_pressure == pytest.approx(result.state.section_pressure)
    assert other.gas.verify().pressure_violation_bar == pytest.approx(
        n.gas.verify().pressure_violation_bar
    )


def test_a_file_of_format_version_2_opens_whole(solved):
    n = pypsa.Network(Path(__file__).parents[2] / "saved" / "format-2.nc")
    assert n.gas.result.corridors == 1 and n.gas.result.state.section_pressure.shape == (1, 2)
    assert n.gas.corridors_t.linepack.trunk.notna().all()
    assert n.gas.optimize().objective == pytest.approx(solved[1].objective, rel=1e-7)


def test_plain_pypsa_sees_a_link_and_removing_leaves_nothing():
    n = peaked()
    n.optimize(log_to_console=False)
    assert n.objective == pytest.approx(20 * sum(PEAK))
    n.gas.corridors.loc["trunk", "p_nom"] = 22500
    assert n.stores.e_nom["trunk linepack"] == pytest.approx(2 * peaked().stores.e_nom.sum())
    n.gas.remove("Corridor", "trunk")
    assert n.links.empty and n.stores.empty and "trunk drive" not in n.generators.index


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"pressure_min": 80}, "below pressure_max"),
        ({"pressure_min": 0}, "vacuum"),
        ({"diameter": 900}, "millimetres"),
        ({"friction": np.nan}, "roughness=0.05"),
        ({"fuel_bus": "nowhere"}, "No such bus"),
        ({"drive_efficiency": 95}, "fraction"),
        ({"p_nom": np.inf}, "finite"),
        ({"p_nom": "large"}, "Give a number"),
        ({"committable": True}, "committable is True"),
        ({"twin": "trunk"}, "plain Link"),
        ({"flow_max": 3}, "not an attribute"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(attrs, message):
    n = corridor([1, 2])
    before, good = tables(n), {"length": 50, "diameter": 0.5, "friction": 0.01}
    with pytest.raises(GasError, match=f"Corridor 'new'.*{message}"):
        n.gas.add("Corridor", "new", bus0="field", bus1="city", **good | attrs)
    assert tables(n) == before


def test_new_pipes_never_come_with_free_gas():
    n = corridor([1, 2], p_nom_extendable=True)
    with pytest.raises(GasError, match="free gas"):
        n.gas.optimize(start="steady", keep_linepack=False)

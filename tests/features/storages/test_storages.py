"""Storage against closed forms and published densities, and beside every other feature."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from blends import inject
from marks import slow_except
from networks import line, shed_at, tables
from regions import CO2, ROUTES, imbalance, inputs, regions, solve
from scipy.integrate import quad

from pypsa_gas import GasError
from pypsa_gas.features.storages.caverns import Caverns

CAVERN = {"pressure_min": 60, "pressure_max": 180}


def alone(steps=48, fluid="gas", **attrs):
    """Demand that nothing but the storage can meet, and that is dearer to shed early."""
    n = pypsa.Network(snapshots=range(steps))
    if fluid == "gas":
        n.gas.add("Fluid", "gas", speed_of_sound=350)
    n.gas.add("Node", "city", carrier=fluid, pressure_set=50)
    n.add("Load", "homes", bus="city", p_set=5000)
    n.add("Generator", "shedding", bus="city", p_nom=1e4, marginal_cost=1000.0 - np.arange(steps))
    n.gas.add("Storage", "store", bus="city", **{"e_nom": 24_000, "e_initial": 24_000} | attrs)
    return n


def test_a_curve_gives_the_time_to_empty():
    n = alone(withdrawal_max=1000, withdrawal_curve=[(0, 0.25), (0.5, 1)])
    assert n.gas.optimize().status == "optimal"
    fill = n.gas.storages_t.fill.store
    # Twelve hours at the full rate, and then de/dt = −(250 + e/16) until it is empty.
    hours = np.arange(1, 49)
    later = (16_000 * np.exp(-(hours - 12) / 16) - 4000) / 24_000
    assert fill.to_numpy() == pytest.approx(
        np.where(hours <= 12, 1 - hours / 24, later).clip(0), abs=1e-4
    )
    assert (fill > 1e-6).sum() + 1 == np.ceil(12 + 16 * np.log(4))
    assert n.gas.explain().limits.iloc[0].tolist()[:3] == ["Storage", "store", "withdrawal_max"]


@pytest.mark.parametrize(
    ("fluid", "attrs", "densities"),
    [
        ("H2", {}, [4.42, 8.55, 12.42]),
        (
            "methane",
            {"molar_mass": 16.04, "pseudocritical_temperature": 190.6},
            [39.3, 83.1, 126.4],
        ),
    ],
)
def test_a_cavern_has_coolprops_densities(fluid, attrs, densities):
    n = pypsa.Network()
    n.gas.add("Fluid", fluid, **attrs)
    n.gas.add("Node", "site", carrier=fluid)
    n.gas.add("Storage", "cavern", bus="site", e_nom=1, **CAVERN)
    cavern = Caverns(n.gas.storages, n.gas.fluids)
    assert cavern.density(np.array([[60.0], [120], [180]])).ravel() == pytest.approx(
        densities, rel=0.015
    )
    fill = (densities[1] - densities[0]) / (densities[2] - densities[0])
    assert cavern.pressure(np.array([fill])) == pytest.approx(120, rel=0.01)


@pytest.mark.parametrize("fluid", slow_except(["H2", "methane"], "H2"))
def test_a_limit_in_bar_per_hour_holds_and_is_nearly_reached(fluid):
    n = alone(30, fluid, pressure_rate_max=4, **CAVERN)
    n.gas.optimize()
    fall = -np.diff(n.gas.storages_t.pressure.store, prepend=180)
    assert (fall <= 4 * (1 + 1e-4)).all() and (fall > 4 * 0.97).all()


def filled(**attrs):
    """Gas is cheap for ten hours, and wanted in the next ten."""
    n = alone(20, e_initial=0, **attrs)
    n.loads_t.p_set["homes"] = np.repeat([0, 5000], 10)
    n.add(
        "Generator",
        "well",
        bus="city",
        p_nom=9000,
        p_max_pu=np.repeat([1, 0], 10),
        marginal_cost=20,
    )
    return n


def mean_work(feed, stages, exponent=0.3 / 1.3):
    """MJ/kg over a whole filling of an ideal gas."""
    ratio = quad(lambda p: max(p / feed, 1) ** (exponent / stages) - 1, 60, 180)[0] / 120
    return stages * 350**2 * ratio / exponent / 0.8 / 1e6


def test_filling_takes_the_mean_work_of_lifting_to_the_caverns_pressure():
    n = filled(injection_max=3000, injection_curve={0.5: 1, 1: 0.5}, **CAVERN)
    n.gas.optimize()
    burnt = 24_000 / 50 * mean_work(50, 2) / 0.35
    assert n.gas.storages_t.fuel.store.sum() == pytest.approx(burnt, rel=1e-4)
    assert n.generators_t.p.well.sum() == pytest.approx(24_000 + burnt, rel=1e-6)
    assert n.generators_t.p["store drive"].sum() == pytest.approx(burnt, rel=1e-4)
    fill, rate = n.gas.storages_t.fill.store, -n.stores_t.p.store
    assert (rate <= 3000 * np.minimum(1, 1.5 - (fill - rate / 48_000)) + 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value", "eased"),
    [("withdrawal_max", 1000, 1), ("withdrawal_hours", 24, -0.01), ("pressure_rate_max", 4, 0.01)],
)
def test_the_prices_of_limits_are_finite_differences(limit, value, eased):
    curve = {"withdrawal_curve": [(0, 0.25), (0.5, 1)]} if "withdrawal" in limit else {}
    n, other = (alone(20, **CAVERN, **curve, **{limit: value + step}) for step in (0, eased))
    saved = n.gas.optimize().objective - other.gas.optimize().objective
    assert n.gas.storages_t[f"mu_{limit}"].store.sum() == pytest.approx(
        saved / abs(eased), rel=5e-3
    )


@pytest.mark.parametrize(
    "rate", [{"e_nom": 1000, "withdrawal_max": 10}, {"e_nom": 0, "withdrawal_hours": 100}]
)
def test_rates_grow_with_the_size_and_stay_when_it_is_fixed(rate):
    n = filled(e_nom_extendable=True, capital_cost=1, **rate)
    assert n.gas.optimize().gas_shed_t < 1e-3
    assert n.stores.e_nom_opt.store == pytest.approx(500_000, rel=1e-5)
    n.optimize.fix_optimal_capacities()
    n.loads_t.p_set["homes"] *= 1.1
    n.gas.optimize()
    assert n.stores_t.p.store.max() == pytest.approx(5000, rel=1e-5)


SETTING = {
    "H2 Store": CAVERN | {"pressure_rate_max": 20},
    "gas store": CAVERN | {"fuel_bus": "south gas"},
}

SETTINGS = {"storage": SETTING, "pressure_rate_max": 0}


def with_stores():
    n = regions((3000, 3000, 6500, 4000))
    n.generators_t.marginal_cost["well"] = [10, 25, 40, 25]
    grows = {"e_nom_extendable": True, "e_cyclic": True, "capital_cost": 0.1}
    n.add(
        "Store",
        ["H2 Store", "gas store"],
        bus=["south H2", "south gas"],
        carrier=["H2 Store", "gas"],
        **grows,
    )
    n.stores.loc["gas store", "e_nom_max"] = 3000
    return n


@pytest.mark.parametrize("route", slow_except(ROUTES, "hook"))
def test_a_planning_models_own_stores_get_it_from_one_setting(route):
    n, before = with_stores(), with_stores()
    result = solve(n, route, corridors=SETTINGS)
    t = n.gas.storages_t
    assert result.status == "optimal" and imbalance(n) < 1e-3 and (t.fuel.max() > 1).all()
    assert n.gas.storages.fuel_bus.tolist() == ["south", "south gas"]
    assert t.pressure["H2 Store"].diff().abs().max() == pytest.approx(20, rel=0.01)
    burnt = CO2 * n.generators_t.p["well"].sum()
    assert n.stores_t.e["co2 atmosphere"].iloc[-1] == pytest.approx(burnt, abs=1e-2)
    expected = solve(with_stores(), "temporary", corridors=SETTINGS).objective
    assert result.objective == pytest.approx(expected, rel=1e-6)
    if route != "converted":
        assert (
            inputs(n).keys() == inputs(before).keys()
            and inputs(n)["Store"] == inputs(before)["Store"]
        )
        assert n.generators.index.equals(before.generators.index)


@pytest.mark.slow
def test_the_gas_of_a_cavern_at_a_hub_is_lifted_once():
    n = with_stores()
    solve(n, "temporary", corridors=SETTINGS)
    n.stores.loc["H2 Store", "bus"] = "north H2"
    made = solve(n, "temporary", corridors=SETTINGS) and n.generators_t.p["import"]
    per_mw = n.gas.corridors_t.lift_power["H2 pipeline"] / made
    assert n.stores_t.p["H2 Store"].abs().max() > 100 and per_mw.to_numpy() == pytest.approx(
        per_mw[0]
    )


@pytest.mark.slow
def test_a_plan_keeps_its_storage_in_a_file_and_for_dispatch(tmp_path):
    n = with_stores()
    solve(n, "hook", corridors=SETTINGS)
    n.export_to_netcdf(tmp_path / "n.nc")
    other = pypsa.Network(tmp_path / "n.nc")
    np.testing.assert_allclose(other.gas.storages_t.fuel, n.gas.storages_t.fuel)
    other.optimize.fix_optimal_capacities()
    other.gas.optimize_with_rolling_horizon(3, 1, corridors=True)
    assert other.gas.storages.pressure_rate_max["H2 Store"] == 20 and imbalance(other) < 1e-3
    other.optimize()
    assert other.gas.storages.empty and other.gas.storages_t.fill.empty


def test_a_generator_shows_the_drive_where_no_link_can():
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", ["grid", "site"], carrier=["AC", "H2"])
    n.add(
        "Generator",
        ["power", "gas"],
        bus=["grid", "site"],
        p_nom=100,
        marginal_cost=np.array([[5, 1], [5, 90], [5, 90]]),
    )
    n.add("Load", "works", bus="site", p_set=50)
    n.add("Store", "cavern", bus="site", e_nom=100)
    for _ in range(2):
        n.gas.optimize(corridors={"storage": {"cavern": CAVERN | {"fuel_bus": "grid"}}})
        assert n.generators_t.p["cavern drive"][0] == pytest.approx(n.generators_t.p.power[0])
    assert n.generators_t.p.power[0] > 0.5


def beside_a_pipe(**attrs):
    n = line([1000, 1000, 1000, 5200, 5200, 1000])
    n.generators.loc["well", "p_nom"] = 2500
    limits = {
        "e_nom": 6000,
        "e_cyclic": True,
        "withdrawal_max": 2000,
        "withdrawal_curve": [(0, 0.5), (1, 1)],
    }
    n.gas.add("Storage", "store", bus="city", **CAVERN | limits | attrs)
    return n


def allowed(n):
    mean = n.gas.storages_t.fill + n.stores_t.p[n.gas.storages.index] / 2 / 6000
    return 2000 * (0.5 + 0.5 * mean)


@pytest.fixture(scope="module")
def solved():
    n = beside_a_pipe()
    assert n.gas.optimize().status == "optimal"
    return n


def test_it_works_beside_a_pipe_and_has_a_symbol(solved):
    assert solved.gas.verify().ok and solved.gas.storages_t.fuel.store.max() > 1
    assert (solved.stores_t.p.store <= allowed(solved).store + 1e-3).all()
    assert "Node with storage" in [
        text.get_text() for text in solved.gas.plot.map().get_legend().get_texts()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["netcdf", "csv_folder"])
def test_files_keep_it(solved, form, tmp_path):
    path = tmp_path / ("n.nc" if form == "netcdf" else "n")
    getattr(solved, f"export_to_{form}")(path)
    other = pypsa.Network(path)
    pd.testing.assert_frame_equal(
        other.gas.storages, solved.gas.storages, check_dtype=False, check_index_type=False
    )
    np.testing.assert_allclose(other.gas.storages_t.pressure, solved.gas.storages_t.pressure)
    assert other.gas.result.objective == solved.gas.result.objective


@pytest.mark.slow
def test_it_can_fail_and_bridges_other_outages_at_its_rate(solved):
    table = solved.gas.contingencies(3, ["store", "trunk"], workers=1, progress=False)
    assert table.kind.store == "Storage" and (table.status == "optimal").all()
    level, given = solved.stores_t.e.store[2], 0.0
    for demand in (5200, 5200, 1000):
        rate = min(demand, level, (1000 + level / 6) / (1 + 1 / 12))
        level, given = level - rate, given + rate
    assert table.gas_shed_t.trunk == pytest.approx((11_400 - given) * 3.6 / 50, rel=1e-4)


@pytest.mark.slow
def test_windows_and_scenarios_keep_its_rates():
    n = beside_a_pipe(e_cyclic=False, e_initial=3000)
    assert n.gas.optimize_with_rolling_horizon(3, 1, refine=False).status == "optimal"
    assert (n.stores_t.p.store - allowed(n).store).max() == pytest.approx(0, abs=1e-2)
    n = beside_a_pipe()
    n.set_scenarios({"mild": 0.5, "cold": 0.5})
    n.loads_t.p_set["cold", "homes"] += 200
    assert n.gas.optimize(model="steady").status == "optimal"
    assert (n.stores_t.p[allowed(n).columns] - allowed(n)).max().tolist() == pytest.approx(
        [0, 0], abs=1e-2
    )


@pytest.mark.slow
def test_it_holds_a_blend_and_says_what_stands_in():
    n = inject(beside_a_pipe(), "field")
    result = n.gas.optimize(refine=False)
    assert result.status == "optimal" and "holds a blend" in result.message and imbalance(n) < 1e-3
    assert (n.stores_t.p.store <= allowed(n).store + 1e-3).all()


def test_a_simulation_fills_it_burns_its_fuel_and_names_a_broken_limit():
    n = line([1000] * 3, shedding=False)
    n.gas.set("Node", "field", pressure_set=70)
    rates = {"p_set": [-1000, -1000, 900], "withdrawal_max": 800, "feed_pressure": 50}
    n.gas.add("Storage", "store", bus="city", e_nom=4000, e_initial=1000, **CAVERN, **rates)
    result, t = n.gas.simulate(model="steady"), n.gas.storages_t
    assert t.fill.store.tolist() == pytest.approx([0.5, 0.75, 0.525])
    assert t.pressure.store.tolist() == pytest.approx([120, 150, 123])
    burnt = 1000 / 50 * mean_work(50, 2) / 0.35
    assert n.generators_t.p.well.tolist() == pytest.approx([2000 + burnt] * 2 + [100], rel=1e-6)
    assert "moves 900 MW at snapshot 2, where its withdrawal_max allows 800" in result.message


def test_editing_and_removing_leave_nothing_behind():
    n = beside_a_pipe()
    shed_at(n, "field")
    n.add("Bus", "grid")
    n.gas.set("Storage", "store", fuel_bus="grid")
    n.gas.storages.loc["store", "e_nom"] = 7000
    assert (n.gas.storages.drive_efficiency.store, n.stores.e_nom.store) == (0.95, 7000)
    assert n.generators.bus["store drive"] == "grid"
    n.gas.remove("Storage", "store")
    assert "store" not in n.stores.index and "store drive" not in n.generators.index


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"bus": "nowhere"}, "No such bus"),
        ({"withdrawal_max": -1}, "0 or more"),
        ({"withdrawal_curve": [(0, 0.3), (1, 1)]}, "Give withdrawal_max"),
        ({"withdrawal_max": 1, "withdrawal_curve": [(0, 30), (100, 100)]}, "40 % is 0.4"),
        ({"withdrawal_max": 1, "withdrawal_curve": [0.3, 1]}, "points of fill and share"),
        (
            {"injection_max": 1, "injection_curve": [(0, 1), (0.5, 0.4), (1, 0.3)]},
            "bends upwards at a fill of 0.5",
        ),
        (
            {
                "injection_max": 1,
                "injection_curve": [(0, 1), (1, 0.5)],
                "e_nom": 0,
                "e_nom_extendable": True,
            },
            "injection_hours",
        ),
        ({"pressure_max": 180}, "both, or neither"),
        ({"pressure_min": 200, "pressure_max": 180}, "at or below"),
        ({"pressure_rate_max": 1}, "needs its pressures"),
        (CAVERN | {"fuel_bus": "nowhere"}, "No such bus"),
        (CAVERN | {"temperature": 45}, "kelvin"),
        (CAVERN | {"e_nom": np.inf}, "finite"),
        ({"withdrawl_max": 1}, "Did you mean 'withdrawal_max'"),
    ],
)
def test_bad_values_are_refused_and_change_nothing(attrs, message):
    n = line([1, 2])
    before = tables(n)
    with pytest.raises(GasError, match=f"Storage 'new'.*{message}"):
        n.gas.add("Storage", "new", **{"bus": "city", "e_nom": 10} | attrs)
    assert tables(n) == before


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (True, "attributes by carrier"),
        ({"H2 store": CAVERN}, "Did you mean 'H2 Store'"),
        ({"H2 Store": {"pressure": 60}}, "not an attribute"),
        ({"H2 Store": {"pressure_max": "high"}}, "Give a number in bar"),
        ({"co2": CAVERN}, "e_min_pu is -1"),
    ],
)
def test_bad_settings_are_refused_and_change_nothing(setting, message):
    n = with_stores()
    before = tables(n)
    with pytest.raises(GasError, match=message):
        n.gas.optimize(corridors={"storage": setting})
    assert tables(n) == before
